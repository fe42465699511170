"""The warning time that servers get in a cabinet that only its UPS measures. It is simulated."""

from tests.support.ups_bench import UpsBench

STEPS_V = (0.1, 0.5, 1.0)
LOADS_W = (400, 700, 1000, 1400)


def main():
    for step_v in STEPS_V:
        results = [UpsBench(step_v=step_v, load_w=load_w).time_an_outage() for load_w in LOADS_W]
        shown = (f"{left_s:.0f} s of {signal_s + left_s:.0f} s" for signal_s, left_s in results)
        print(f"steps of {step_v:g} V:", ", ".join(shown))


if __name__ == "__main__":
    main()
