"""Real Apache Kafka in KRaft mode, from Maven's jars. `python -m tests.support.kafka start|stop` is `make kafka`."""

import fcntl
import hashlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from tests.support.service import Service, certificate, lasting_port, listening, wait_for

POM = Path(__file__).with_name("kafka-pom.xml")
SHARED_PORT = 19092
SHARED_FOLDER = Path(__file__).resolve().parents[2] / ".services" / "kafka"
JVM_FLAGS = [
    "-Xms128m",
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
]
ONE_SMALL_NODE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
}


def _cache():
    name = f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tidewatt-dev", name)


def missing():
    """Why Kafka cannot run here, or nothing."""
    needed = ["java"] if _cache().exists() else ["java", "mvn"]
    absent = [name for name in needed if not shutil.which(name)]
    return f"Kafka needs Java 17 or later and Maven, and {absent[0]} is not installed" if absent else ""


def jars():
    """The folder of the broker's jars. Maven fills it once for each machine."""
    folder = _cache()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            print("Fetching Apache Kafka through Maven, once.", file=sys.stderr)
            partial = folder.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
            subprocess.run(
                ["mvn", "-B", "-q", "-f", POM, goal, "-DincludeScope=runtime", f"-DoutputDirectory={partial}"],
                check=True,
            )
            partial.rename(folder)
    return folder


class Broker(Service):
    """A broker of one's own: `with Broker(folder) as broker`, then `broker.address`, `.restart()`, `.kill()`."""

    def __init__(self, folder, port=None, properties=None):
        super().__init__(folder)
        self.port, self._controller_port = port or lasting_port(), lasting_port()
        self.address = f"127.0.0.1:{self.port}"
        self._file = self.folder / "server.properties"
        properties = self.properties() | (properties or {}) | {"log.dirs": self.folder / "data"}
        self._file.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        self._java = ["java", *JVM_FLAGS, "-cp", f"{jars()}/*"]
        self.command = [*self._java, "kafka.Kafka", self._file]

    def properties(self):
        return ONE_SMALL_NODE | {
            "controller.quorum.voters": f"1@127.0.0.1:{self._controller_port}",
            "listeners": f"CLIENT://{self.address},CONTROLLER://127.0.0.1:{self._controller_port}",
            "advertised.listeners": f"CLIENT://{self.address}",
            "inter.broker.listener.name": "CLIENT",
            "listener.security.protocol.map": "CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT",
        }

    def format_options(self):
        return []

    def start(self, detached=False):
        if not (self.folder / "data" / "meta.properties").exists():
            tool = [*self._java, "kafka.tools.StorageTool", "format", "-t", "tidewatt-local-cluster", "-c", self._file]
            done = subprocess.run([*tool, *self.format_options()], capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"Kafka refused its properties:\n{done.stdout}{done.stderr}")
        return super().start(detached)

    def ready(self):
        return "Kafka Server started" in self.log.read_text()


class SecureBroker(Broker):
    """Demands SASL (PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512) over TLS. `ca_file` holds its certificate.

    `users` maps names to passwords. The first user may do anything, and the others only what an ACL grants them.
    """

    def __init__(self, folder, users=None):
        self.users = users or {"tidewatt": "correct-horse"}
        self.username, self.password = next(iter(self.users.items()))
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.ca_file, key = certificate(folder)
        self._keystore = Path(folder, "keystore.pem")
        self._keystore.write_text(key.read_text() + self.ca_file.read_text())
        super().__init__(folder)

    def properties(self):
        plain, internal = super().properties(), f"INTERNAL://127.0.0.1:{lasting_port()}"
        users = " ".join(f'user_{name}="{password}"' for name, password in self.users.items())
        login, jaas = (
            "org.apache.kafka.common.security.{}LoginModule required {};",
            "listener.name.client.{}.sasl.jaas.config",
        )
        return plain | {
            "listeners": f"{plain['listeners']},{internal}",
            "advertised.listeners": f"{plain['advertised.listeners']},{internal}",
            "inter.broker.listener.name": "INTERNAL",
            "listener.security.protocol.map": "CLIENT:SASL_SSL,CONTROLLER:PLAINTEXT,INTERNAL:PLAINTEXT",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            jaas.format("plain"): login.format("plain.Plain", users),
            jaas.format("scram-sha-256"): login.format("scram.Scram", ""),
            jaas.format("scram-sha-512"): login.format("scram.Scram", ""),
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self._keystore,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            # The broker talks to itself, unnamed, on the other two listeners.
            "super.users": f"User:ANONYMOUS;User:{self.username}",
        }

    def format_options(self):
        return [
            f"--add-scram=SCRAM-SHA-{bits}=[name={name},password={password}]"
            for name, password in self.users.items()
            for bits in (256, 512)
        ]


def shared_pid():
    """The process of this checkout's `make kafka`. A pid that has passed to another program does not count."""
    file = SHARED_FOLDER / "pid"
    if not file.exists():
        return None
    pid = int(file.read_text())
    command = subprocess.run(["ps", "-ww", "-o", "command=", "-p", str(pid)], capture_output=True, text=True).stdout
    return pid if str(SHARED_FOLDER / "server.properties") in command else None


def _start_shared():
    if not shared_pid():
        if listening(SHARED_PORT):
            sys.exit(f"error: 127.0.0.1:{SHARED_PORT} is taken by a process that this checkout did not start")
        if missing():
            sys.exit(f"error: {missing()}")
        broker = Broker(SHARED_FOLDER, SHARED_PORT).start(detached=True)
        (SHARED_FOLDER / "pid").write_text(str(broker.process.pid))
    print(f"Kafka is ready on 127.0.0.1:{SHARED_PORT}. Its data and log are in {os.path.relpath(SHARED_FOLDER)}.")


def _stop_shared():
    if pid := shared_pid():
        os.kill(pid, signal.SIGTERM)
        wait_for(lambda: not shared_pid(), "Kafka to stop")
    print("Kafka has stopped. Its topics are kept." if pid else "This checkout has no Kafka running.")


if __name__ == "__main__":
    {"start": _start_shared, "stop": _stop_shared}[sys.argv[1]]()
