"""A real server on loopback, as a child process. Standard library only, so that `make kafka` needs no install."""

import random
import socket
import subprocess
import time
from pathlib import Path


def wait_for(condition, what, seconds=120):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.1)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def lasting_port():
    """A free port below those that the kernel hands to clients, so that it is still free after a restart."""
    while listening(port := random.SystemRandom().randrange(20000, 32000)):
        pass
    return port


def certificate(folder):
    """A self-signed certificate for 127.0.0.1, and its key."""
    cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost"
    subprocess.run(
        [*request.split(), "-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost", "-out", cert, "-keyout", key],
        check=True,
        capture_output=True,
    )
    return cert, key


class Service:
    """A subclass gives `command`, and `ready()`. Its data outlives `stop()`, so `start()` may follow again."""

    command: list
    environment = None

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.log = self.folder / "server.log"
        self.process = None

    def ready(self):
        raise NotImplementedError

    def start(self, detached=False):
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                self.command,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=detached,
            )
        try:
            wait_for(lambda: self.process.poll() is not None or self.ready(), f"{type(self).__name__} to start", 240)
        except BaseException:
            self.kill()
            raise
        if self.process.poll() is not None:
            raise RuntimeError(f"{type(self).__name__} did not start:\n{self.log.read_text()[-3000:]}")
        return self

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(60)
        except subprocess.TimeoutExpired:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        self.stop()
        self.start()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
