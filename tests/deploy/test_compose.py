"""The Dockerfile and the Compose file, as far as they can be checked without an engine."""

import re
import tomllib
from itertools import combinations

import yaml

from tests.deploy import recipes
from tests.deploy.recipes import CMD, DEPLOY, ENTRYPOINT, STEPS, UID, dispatch, keys_in
from tests.real.support import ROOT, wait_for

COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
LASTING = [name for name, service in SERVICES.items() if "profiles" not in service]


def copied_by(dockerfile):
    lines = [rest for verb, rest in recipes.instructions(dockerfile) if verb == "COPY"]
    return {source for line in lines if "--from" not in line for source in line.split()[:-1]}


def test_a_builder_gets_what_the_images_copy_and_nothing_else():
    rules = re.findall(r"^[^#\n].*", (ROOT / ".dockerignore").read_text(), re.M)
    copied = copied_by(ROOT / "Dockerfile")
    wanted = copied | copied_by(DEPLOY / "enclave/nitro.Dockerfile")
    assert rules[0] == "*"
    assert {rule[1:] for rule in rules if rule.startswith("!")} == wanted
    assert all((ROOT / source).exists() for source in wanted)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {project["readme"], *project["license-files"]} <= copied
    assert (DEPLOY / SERVICES["found"]["build"]).resolve() == ROOT.resolve()


def test_services_are_confined_and_published_on_loopback_only():
    assert UID != 0
    for name, service in SERVICES.items():
        assert service["read_only"] and service["cap_drop"] == ["ALL"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        if name != "found":
            assert "user" not in service
            assert [volume.split(":")[0] for volume in service["volumes"]] == [name]


def command_of(service):
    words = [*service.get("entrypoint", ENTRYPOINT), *service.get("command", CMD)]
    assert not any("$" in word.replace("$$", "") for word in words)  # Compose would fill it in.
    return [word.replace("$$", "$") for word in words]


def container_for(network, name):
    service = SERVICES[name]
    mounts = [(*volume.split(":"), "rw")[:3] for volume in service["volumes"]]
    mounts += [(f"tmpfs-{name}", target, "rw") for target in service.get("tmpfs", [])]
    volumes = [(network.scratch / source, target, mode) for source, target, mode in mounts]
    for folder, _, _ in volumes:
        folder.mkdir(exist_ok=True)
    uid = int(service.get("user", str(UID)).partition(":")[0])
    settings = service.get("environment"), service.get("working_dir")
    return recipes.container(network, name, volumes, uid, *settings)


_DOCKER = f"""docker() {{ case "$1 $2 $3" in
    "compose exec -T") on "${{@:4}}";;
    "compose run --rm") on $4 {" ".join(ENTRYPOINT)} "${{@:5}}";;
    *) return 127;;
esac; }}"""


def test_the_services_found_a_cluster_once_and_serve_it(network):
    shells = {name: container_for(network, name) for name in SERVICES}
    assert STEPS["compose: found"].split("\n")[0].endswith(" found")
    kept = ",".join(f"+{name.lower()}" for name in SERVICES["found"]["cap_add"])
    found = ["setpriv", f"--bounding-set=-all,{kept}", *command_of(SERVICES["found"])]
    shells["found"].run(*found)
    keys = {name: keys_in(network.scratch / name) for name in COMPOSE["volumes"]}
    assert [len(each) for each in keys.values()] == [3, 3, 3, 1, 1]
    assert not any(one & other for one, other in combinations(keys.values(), 2))
    assert "hold a cluster" in shells["found"].run(*found, exits=1).stderr
    assert keys == {name: keys_in(network.scratch / name) for name in keys}

    def is_healthy(name):
        kind, *command = SERVICES[name]["healthcheck"]["test"]
        assert kind == "CMD"
        return shells[name].succeeds(*command)

    assert not is_healthy("gateway")
    running = [shells[name].spawn(*command_of(SERVICES[name]), as_init=True) for name in LASTING]
    for name in LASTING:
        wait_for(lambda name=name: is_healthy(name), f"{name} to be healthy")

    # A port that is published under its own number is as the gateway's own loopback.
    ports = [port.split(":")[1:] for port in SERVICES["gateway"]["ports"]]
    for outside, inside in ports:
        assert outside == inside
        shells["admin"].run("bash", "-c", f": <> /dev/tcp/gateway/{inside}")
    host = network.machine("gateway")
    assert host.script(dispatch(shells), _DOCKER, STEPS["compose: use"]).endswith("\nhello\n")
    assert "Ready" in shells["admin"].run(*command_of(SERVICES["admin"])).stdout

    assert recipes.stop(*running[1:3]) == [0, 0]
    wait_for(lambda: not is_healthy("replica-0"), "the last replica to be unhealthy")
    assert recipes.stop(running[0], running[3]) == [0, 0]
