"""The battery report, the inspection report and the capacity-test sheet.

Each is one HTML page that needs no network, and prints.
"""

from jarwatch_controller.report.battery import Names, render_report

__all__ = ["Names", "render_report"]
