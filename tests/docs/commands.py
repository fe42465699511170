"""Which of the manual's commands a test runs, and why it does not run the others."""

import re

IN_BASH = ("cat", "curl", "echo", "mkdir", "mosquitto_pub", "mosquitto_sub", "upsc")
RUN = re.compile(
    rf"(jarwatch|{'|'.join(IN_BASH)}) |cd (/etc/jarwatch|practice)$|kill %|systemctl enable --now "
)
"""`Reader` can run these. Nothing else is ever run, so a new `sudo` line cannot do harm."""

_CHANGES_THE_MACHINE = "it changes the machine; tests/cli/demo/test_installed.py installs a wheel"
NOT_RUN = {
    r"apt-get |python3 -m venv |(/opt/jarwatch/bin/)?pip install ": _CHANGES_THE_MACHINE,
    r"\. \.venv/bin/activate$|ln -s |cp /opt/|useradd |install -d ": _CHANGES_THE_MACHINE,
    r"PIPX_HOME=.* pipx install ": _CHANGES_THE_MACHINE,
    r"git (clone|pull)|cd jarwatch$": "it needs the repository's public address",
    r"raspi-config |ssh ": "it needs a Raspberry Pi",
    r"systemctl enable --now jarwatch-gateway": _CHANGES_THE_MACHINE,
    r"COMMUNITY=|mbpoll |snmpwalk |jarwatch gateway .* --mib": (
        "it needs the page's ports or settings; the gateway's own tests run these programs"
    ),
    r"nano ": "it needs a person",
    r"jarwatch password": "it asks for a password; tests/controller/console/test_users.py runs it",
    r"systemctl (restart|disable|daemon-reload)|journalctl ": "it needs systemd as process 1",
    r"-u mosquitto mosquitto ": "it needs that user; tests/cli/mosquitto starts such a broker",
    r"docker compose |cat site/secrets/": "it needs a Docker engine; see tests/deploy",
    r"make ": "it runs these tests, or needs Docker; only its targets are checked",
    r"pytest |python -m tests\.": "it is a test or a long benchmark; only its name is checked",
}


def reason_not_run(command):
    line = " ".join(command.words)
    return next((reason for start, reason in NOT_RUN.items() if re.match(start, line)), None)


def is_run(command):
    return not reason_not_run(command) and bool(RUN.match(" ".join(command.words)))
