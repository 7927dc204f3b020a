"""The manifest and its guide, with namespaces in place of pods."""

import json
import os
import subprocess

import pytest
import yaml

from tests.deploy import recipes
from tests.deploy.recipes import DEPLOY, ENTRYPOINT, STEPS, UID, dispatch, keys_in
from tests.real.support import wait_for

OBJECTS = {
    (each["kind"], each["metadata"]["name"]): each["spec"]
    for each in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
}
SET, GATEWAYS = OBJECTS["StatefulSet", "fides"], OBJECTS["Deployment", "fides-gateway"]
[AWAIT], [REPLICA] = (SET["template"]["spec"][kind] for kind in ("initContainers", "containers"))
[GATEWAY] = GATEWAYS["template"]["spec"]["containers"]

_KUBECTL = """kubectl() { case $1 in
    exec)
        shift; input=/dev/null
        if [ $1 = -i ]; then shift; input=/dev/stdin; fi
        [ "$2 $4" = "-c --" ] && on $1.$3 "${@:5}" < $input;;
    create) mkdir $4; for option in "${@:5}"; do cp "${option#--from-file=}" $4; done;;
    apply) test -f "$CLONE/$3";;
    *) return 127;;
esac; }"""


def test_replicas_can_find_each_other_and_are_disturbed_one_at_a_time():
    service, budget = (
        OBJECTS["Service", SET["serviceName"]],
        OBJECTS["PodDisruptionBudget", "fides"],
    )
    assert (service["clusterIP"], service["publishNotReadyAddresses"]) == ("None", True)
    assert SET["podManagementPolicy"] == "Parallel"
    assert SET["updateStrategy"] == {"type": "OnDelete"}
    assert budget["maxUnavailable"] == (SET["replicas"] - 1) // 2
    [[apart]] = SET["template"]["spec"]["affinity"]["podAntiAffinity"].values()
    assert budget["selector"] == apart["labelSelector"] == SET["selector"]


@pytest.mark.parametrize(("name", "workload"), [("fides", SET), ("fides-gateway", GATEWAYS)])
def test_pods_are_restricted_and_match_their_service(name, workload):
    pod, service = workload["template"]["spec"], OBJECTS["Service", name]
    labels = workload["template"]["metadata"]["labels"]
    assert service["selector"] == workload["selector"]["matchLabels"] == labels
    assert {port["name"]: port["port"] for port in service["ports"]} == ports_of(*pod["containers"])
    assert pod["enableServiceLinks"] is pod["automountServiceAccountToken"] is False
    context = pod["securityContext"]
    assert context["runAsNonRoot"] and context["runAsUser"] == context["fsGroup"] == UID
    assert context["seccompProfile"] == {"type": "RuntimeDefault"}
    for container in pod["containers"] + pod.get("initContainers", []):
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


@pytest.mark.parametrize(("unready", "deleted"), [("", "012"), ("0", ""), ("1-new", "01")])
def test_an_upgrade_deletes_a_pod_only_while_all_are_ready(tmp_path, unready, deleted):
    kubectl = """kubectl() { case $1 in
        wait) for word in "$@"; do
            case $word in pod/fides-*)
                n=${word#pod/fides-}
                [ $n$(cat $n 2>/dev/null) != "$UNREADY" ] || return 1;;
            esac
        done;;
        delete) echo -new > ${3#fides-}; printf ${3#fides-};;
        get) ;;
        *) return 127;;
    esac; }"""
    script = f"{kubectl}\n{STEPS['kubernetes: upgrade']}"
    env = {"PATH": os.environ["PATH"], "UNREADY": unready}
    result = subprocess.run(["sh", "-c", script], cwd=tmp_path, env=env, capture_output=True)
    assert (result.stdout.decode(), result.stderr) == (deleted, b"")


def ports_of(container):
    return {port["name"]: port["containerPort"] for port in container["ports"]}


def shell_for(network, host, container, volume):
    [mount] = container["volumeMounts"]
    volumes = [(volume, mount["mountPath"], "ro" if mount.get("readOnly") else "rw")]
    env = {each["name"]: each["value"] for each in container.get("env", [])}
    return recipes.container(network, host, volumes, env=env, cwd=container.get("workingDir"))


def launch(shell, container):
    return shell.spawn(*container.get("command", ENTRYPOINT), *container["args"], as_init=True)


class Pod:
    """A replica's, on a new volume, as far as its init container."""

    def __init__(self, network, index, volume_name):
        self.name, self.host = f"fides-{index}", f"fides-{index}.{SET['serviceName']}"
        self.volume = network.scratch / volume_name
        (self.volume / "lost+found").mkdir(parents=True)
        os.chown(self.volume, 0, UID)  # As `fsGroup` leaves it.
        self.volume.chmod(0o2775)
        self.waiter, self.replica = (
            shell_for(network, self.host, each, self.volume) for each in (AWAIT, REPLICA)
        )
        self.waiting = launch(self.waiter, AWAIT)
        wait_for(lambda: "empty" in self.waiting.stdout, "the init container to wait")

    def start(self):
        assert self.waiting.wait() == 0
        return launch(self.replica, REPLICA)


def passes(node, host, container, probe):
    get = container[probe]["httpGet"]
    url = f"http://{host}:{ports_of(container)[get['port']]}{get['path']}"
    return node.succeeds("curl", "-fsm", 10, url)


def test_folders_arrive_once_and_a_lost_volume_gets_a_new_replica(network):
    desk = network.machine("desk")
    desk.env = {"CLONE": DEPLOY.parent}

    def follow(step, pods):
        shells = {f"{pod.name}.{AWAIT['name']}": pod.waiter for pod in pods}
        shells |= {f"{pod.name}.{REPLICA['name']}": pod.replica for pod in pods}
        desk.script(dispatch(shells), _KUBECTL, STEPS[f"kubernetes: {step}"])

    def wait_until(host, container, *probes):
        for probe in probes:
            wait_for(lambda p=probe: passes(desk, host, container, p), f"the {probe} of {host}")

    follow("found", [])
    pods = [Pod(network, index, f"volume-{index}") for index in range(SET["replicas"])]
    follow("send", pods)
    assert [len(keys_in(pod.volume)) for pod in pods] == [3, 3, 3]
    assert not list(desk.cwd.rglob("identity.key"))

    [secret] = [volume["secret"] for volume in GATEWAYS["template"]["spec"]["volumes"]]
    for path in (desk.cwd / secret["secretName"]).iterdir():
        os.chown(path, 0, UID)
        path.chmod(secret["defaultMode"])
    gateway_shell = shell_for(network, "gateway", GATEWAY, desk.cwd / secret["secretName"])
    gateway, running = launch(gateway_shell, GATEWAY), [pods[0].start()]
    for host, container in [(pods[0].host, REPLICA), ("gateway", GATEWAY)]:
        wait_until(host, container, "startupProbe", "livenessProbe")
        assert not passes(desk, host, container, "readinessProbe")
    running += [pod.start() for pod in pods[1:]]
    for pod in pods:
        wait_until(pod.host, REPLICA, "readinessProbe")
    wait_until("gateway", GATEWAY, "readinessProbe")
    token = (desk.cwd / "cluster/secret").read_text().strip()
    curl = ["curl", "-fsS", "-H", f"Authorization: Bearer {token}", "http://gateway:7480/v1/raw/k"]
    desk.run(*curl, "-X", "PUT", "-d", "kept")

    assert recipes.stop(running[1]) == [0]
    lost, pods[1] = pods[1], Pod(network, 1, "new-volume")
    follow("replace", pods)
    running[1] = pods[1].start()
    assert not keys_in(lost.volume) & keys_in(pods[1].volume)
    wait_until(pods[1].host, REPLICA, "readinessProbe")
    # Without the first, the answer needs the newcomer's word.
    assert recipes.stop(running[0]) == [0]
    wait_for(lambda: desk.run(*curl, exits=None).stdout == "kept", "the value")
    assert launch(pods[0].waiter, AWAIT).wait() == 0  # A restart does not wait.
    assert recipes.stop(gateway, *running[1:]) == [0, 0, 0]
    assert all(
        json.loads(line) for each in (gateway, *running) for line in each.stdout.splitlines()
    )


def test_a_folder_is_received_whole_or_not_at_all_and_never_over_another(network):
    pod, folder = Pod(network, 0, "volume"), network.scratch / "folder"
    folder.mkdir(mode=0o700)

    def packed():
        return subprocess.run(
            ["tar", "-cz", "."], cwd=folder, capture_output=True, check=True
        ).stdout

    no_replica = packed()
    (folder / "identity.key").write_text("first")
    for stream in (b"", b"text", no_replica, packed()[:-1]):
        assert "no whole" in pod.waiter.run("fides-receive", stdin=stream, exits=1).stderr
        assert [path.name for path in pod.volume.iterdir()] == ["lost+found"]
    assert recipes.stop(pod.waiting) == [1]  # It was still waiting, and can be stopped.
    pod.waiter.run("fides-receive", stdin=packed())
    (folder / "identity.key").write_text("second")
    assert "already" in pod.waiter.run("fides-receive", stdin=packed(), exits=1).stderr
    assert keys_in(pod.volume) == {b"first"}
    assert (pod.volume / "replica").stat().st_mode & 0o077 == 0
