"""The Compose file of a study: one container for each service, all from one image."""

import re
from typing import Any

import yaml

from varmesh.names import BROKER, DASHBOARD, EMULATOR, MONITOR, role_of
from varmesh.scenario import BUILT_IN
from varmesh.study import SCENARIO_FILE, Study
from varmesh_testbed.brokers import MOSQUITTO_SETTINGS
from varmesh_testbed.dashboard.access import TOKEN_VARIABLE, USUAL_PORT
from varmesh_testbed.service_options import CONFIG_VARIABLE

COMPOSE_FILE = "docker-compose.yml"
SUPPORT_FOLDER = "varmesh-stack"
HEADER = "# Written by `varmesh compose`. Change the scenario and run that again.\n"
SERVICE_LABEL = "org.varmesh.service"

_MOSQUITTO_IMAGE = "eclipse-mosquitto:2.0.22"
_HEALTH_FILE = "/tmp/connected"
_MAX_INLINE_BYTES = 32_000


def compose_files(study: Study, build_context: str) -> dict[str, str]:
    """File names, relative to the project's folder, and their texts."""
    return _Project(study, build_context).files()


class _Project:
    def __init__(self, study: Study, build_context: str) -> None:
        self._study = study
        self._build_context = build_context
        self._support: dict[str, str] = {}
        self._keys: dict[str, str] = {}
        # One object each, so that the YAML says them once, with anchors.
        self._shared: dict[str, Any] = {
            "healthcheck": _health(f"find {_HEALTH_FILE} -newermt '-8 seconds' | grep -q ."),
            "logging": {"driver": "json-file", "options": {"max-size": "5m", "max-file": "2"}},
        }

    def files(self) -> dict[str, str]:
        plan = self._study.plan
        services = {BROKER: self._broker()}
        for name, config in plan.services.items():
            text = config.model_dump_json()
            services[self._key(name)] = service = self._service(name, [role_of(name)])
            if len(text) <= _MAX_INLINE_BYTES:
                service["environment"][CONFIG_VARIABLE] = _literal(text)
            else:
                service["configs"] = self._mount({f"{self._key(name)}.json": text})
                service["command"] += ["--config", service["configs"][0]["target"]]
            if name in plan.join_at_s:
                service["profiles"] = ["join"]
        services[MONITOR] = self._with_study(MONITOR, ["--runs", "/runs"]) | {
            "volumes": ["runs:/runs"],
            "stop_grace_period": "30s",
        }
        # Any order works. This one starts control with the run's clock, as in a simulation.
        earlier = [key for key, service in services.items() if "profiles" not in service]
        services[EMULATOR] = self._with_study(EMULATOR, []) | {
            "build": self._build_context,
            "pull_policy": "build",
            "depends_on": {key: {"condition": "service_healthy"} for key in earlier},
        }
        services[DASHBOARD] = self._dashboard()  # After the emulator, which must not wait for it.
        document: dict[str, Any] = {"services": services, "volumes": {"runs": {}}}
        if self._support:
            document["configs"] = {
                name: {"file": f"./{SUPPORT_FOLDER}/{name}"} for name in self._support
            }
        text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=10**9)
        support = {f"{SUPPORT_FOLDER}/{name}": text for name, text in self._support.items()}
        return {COMPOSE_FILE: HEADER + text, **support}

    def _broker(self) -> dict[str, Any]:
        settings = "\\n".join(["listener 1883", *MOSQUITTO_SETTINGS, ""])
        script = f"printf '{settings}' > /tmp/broker.conf && exec mosquitto -c /tmp/broker.conf"
        return self._confined(BROKER) | {
            "image": _MOSQUITTO_IMAGE,
            "user": "mosquitto",
            "command": ["sh", "-c", script],
            "ports": ["127.0.0.1:${VARMESH_MQTT_PORT:-18830}:1883"],
            "healthcheck": _health("mosquitto_pub -h 127.0.0.1 -t health -n"),
        }

    def _dashboard(self) -> dict[str, Any]:
        """Other containers can reach it, so it makes a token, and prints it in its address."""
        published = f"127.0.0.1:${{VARMESH_DASHBOARD_PORT:-{USUAL_PORT}}}"
        urls = ["--url", f"http://{published}", "--url", f"http://{DASHBOARD}:{USUAL_PORT}"]
        service = self._with_study(DASHBOARD, ["--listen", f"0.0.0.0:{USUAL_PORT}", *urls])
        service["environment"] |= {
            TOKEN_VARIABLE: f"${{{TOKEN_VARIABLE}:-}}",
            "COMPOSE_PROJECT_NAME": "${COMPOSE_PROJECT_NAME:-}",
        }
        return service | {"ports": [f"{published}:{USUAL_PORT}"]}

    def _service(self, name: str, command: list[str]) -> dict[str, Any]:
        return self._confined(name) | {
            "image": "varmesh:local",
            "pull_policy": "never",
            "command": command,
            "environment": {
                "VARMESH_BROKER": f"mqtt://{BROKER}:1883",
                "VARMESH_HEALTH_FILE": _HEALTH_FILE,
            },
            "depends_on": [BROKER],
            "healthcheck": self._shared["healthcheck"],
        }

    def _with_study(self, name: str, options: list[str]) -> dict[str, Any]:
        study = self._study
        if study.source.name == BUILT_IN:
            return self._service(name, [name, BUILT_IN, *options])
        service = self._service(name, [name, f"/etc/varmesh/{SCENARIO_FILE}", *options])
        return service | {"configs": self._mount(study.files())}

    def _confined(self, name: str) -> dict[str, Any]:
        return {
            "labels": {SERVICE_LABEL: _literal(name)},
            "restart": "unless-stopped",
            "read_only": True,
            "tmpfs": ["/tmp:mode=1777"],
            "cap_drop": ["ALL"],
            "logging": self._shared["logging"],
        }

    def _mount(self, files: dict[str, str]) -> list[dict[str, str]]:
        self._support |= files
        return [{"source": name, "target": f"/etc/varmesh/{name}"} for name in files]

    def _key(self, name: str) -> str:
        """A host name for a service, whatever its bus is called."""
        if name not in self._keys:
            key = re.sub(r"[^a-z0-9]+", "-", name.lower())[:40].strip("-")
            plain = key == name.replace(":", "-", 1)
            self._keys[name] = key if plain else f"{key}--{len(self._keys)}"
        return self._keys[name]


class _Dumper(yaml.SafeDumper):
    """Lists of words stay on one line."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        words = all(isinstance(item, str) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=words)


_Dumper.add_representer(list, _Dumper.represent_list)


def _health(script: str) -> dict[str, Any]:
    return {
        "test": ["CMD-SHELL", script],
        "interval": "5s",
        "timeout": "5s",
        "start_period": "120s",
    }


def _literal(text: str) -> str:
    """Compose would read a dollar sign as a variable."""
    return text.replace("$", "$$")
