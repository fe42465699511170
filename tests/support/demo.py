"""`jarwatch demo` as a child process, known only by what it prints."""

import re
import sys

from tests.support.servers import Process
from tests.support.waiting import wait_until


class Demo(Process):
    """Its temporary folder goes under `folder`, so that a test can see what is left of it."""

    def __init__(self, folder, *arguments, program=(sys.executable, "-m", "jarwatch")):
        self.temporary = folder / "temporary"
        self.temporary.mkdir(exist_ok=True)
        command = [*program, "demo", *arguments]
        super().__init__(command, folder / "demo.log", env={"TMPDIR": str(self.temporary)})

    def start(self):
        super().start()
        self.url, self.token = self.wait_for(r"Console +(http://\S+/)#token=(\S+)").groups()
        self.mqtt_port = int(self.wait_for(r"mqtt://127\.0\.0\.1:(\d+) ")[1])
        return self

    def wait_for(self, pattern):
        def printed():
            running, output = self.running, self.output()
            found = re.search(pattern, output)
            assert found or running, output
            return found

        return wait_until(printed, pattern, limit_s=180)
