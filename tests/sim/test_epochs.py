"""Changes of epoch, restarts under `rejoin`, and hosts that clone or roll back their enclaves."""

import math
from collections import Counter
from contextlib import nullcontext

import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.base.codec import bits, unpack_mask
from fides_bft.consensus.rules import RULES
from fides_bft.consensus.vertex import Vertex
from fides_bft.enclave.calls import SignVertex
from fides_bft.enclave.core import Enclave
from fides_bft.errors import EnclaveRefused
from fides_bft.membership.card import Card
from fides_bft.membership.chain import EpochCertificate, Epochs, EpochVote
from fides_bft.membership.config_change import ConfigChange
from fides_bft.replica.reconfiguration.unanimous_recovery import RecoveryStatus, UnanimousRecovery
from fides_bft.replica.startup import PROOF_FILE, Proof
from fides_bft.replica.version1.unanimous_recovery import PromiseStatus
from fides_bft.sim import Scenario, simulate
from fides_bft.sim.host import Host
from fides_bft.sim.oracle import Violation
from fides_bft.sim.simulation import play, prepare
from fides_bft.wire.checkpoints import Certificate, Checkpoint, CheckpointStatus, Vote
from fides_bft.wire.governance import Approve, PendingChange

SMALL = {"rounds": 8, "horizon_rounds": 8, "checkpoint_bytes": 16 * limits.KIB}


def scenarios(seeds, faults, **settings):
    for seed in range(seeds):
        rule, durable = list(RULES)[seed % 2], seed % 4 > 1
        yield Scenario(seed, 3, rule, "jitter", faults=faults, durable=durable, **SMALL | settings)


def survived(runs):
    marks = Counter()
    for scenario in runs:
        result = simulate(scenario)
        assert result.failure is None, scenario
        marks += result.marks
    return marks


def run_until(cluster, condition):
    assert cluster.world.run(120, until=condition)


def restart(*hosts):
    for host in hosts:
        host.crash(cut_power=True)
    for host in hosts:
        host.start()


@pytest.mark.parametrize("policy", ["sealed", "rejoin"])
def test_members_come_and_go_amid_crashes_and_wipes(policy):
    marks = survived(scenarios(12, ("epoch", "epoch", "crash", "wipe"), restart=policy))
    kinds = [mark for mark in marks if mark.startswith("change of")]
    assert len(kinds) >= 5 and marks["installed the snapshot of commit"]
    assert bool(marks["recovery"]) == (policy == "rejoin")


@pytest.mark.parametrize("attacks", [("coup", "lie"), ("clone", "withhold"), ("silent",)])
def test_members_come_and_go_beside_a_hostile_host(attacks):
    hostile = {"hostile": 1, "attacks": attacks, "restart": "rejoin"}
    assert survived(scenarios(6, ("epoch", "epoch", "crash"), **hostile))["epoch change"]


@pytest.mark.parametrize("replicas", [1, 2, 3, 5])
def test_after_a_power_cut_all_resume_with_every_acknowledged_write(replicas):
    cluster = prepare(Scenario(replicas=replicas, ordering="waves", restart="rejoin", **SMALL))
    for epoch in (1, 2):
        cluster.world.run(1.5)
        restart(*cluster.hosts)
        run_until(cluster, lambda epoch=epoch: cluster.oracle.latest.number == epoch)
    assert cluster.oracle.acknowledged and cluster.oracle.latest.opening.resumed
    assert play(cluster).failure is None


def test_resuming_waits_for_the_last_member_and_names_it():
    cluster = prepare(Scenario(restart="rejoin", **SMALL))
    cluster.world.run(1)
    cluster.hosts[2].crash(cut_power=True)
    restart(*cluster.hosts[:2])
    cluster.world.run(10)
    assert cluster.oracle.latest.number == 0
    assert "needs replica-2 to recover" in cluster.hosts[0].node.unready_reason(cluster.world.now_s)
    cluster.hosts[2].start()
    run_until(cluster, lambda: cluster.oracle.latest.number)
    assert play(cluster).failure is None


@pytest.mark.parametrize("wiped", [None, 0, 1, 2])
@pytest.mark.parametrize("protocol", [1, 2])
def test_a_second_power_cut_between_the_votes_does_not_split_them(wiped, protocol):
    cluster = prepare(Scenario(restart="rejoin", protocol=protocol, **SMALL))
    cluster.world.run(1)
    restart(*cluster.hosts)
    votes, last = set(), cluster.hosts[2]
    receive = last.receive

    def is_vote(sender, message):
        if isinstance(message, RecoveryStatus):  # It prepares, and never sees that all have.
            return message.state.prepare and sender.index == 1
        return isinstance(message, PromiseStatus) and message.ballot

    def deaf_to_votes(sender, message):
        if isinstance(message, EpochVote):
            votes.add(sender)
        elif not is_vote(sender, message):
            receive(sender, message)

    last.receive = deaf_to_votes
    run_until(cluster, lambda: len(votes) == 2)
    last.receive = receive
    for host in cluster.hosts:
        host.crash(cut_power=True)
    if wiped is not None:
        cluster.hosts[wiped].disk.replace_with({})
    for host in cluster.hosts:
        host.start()
    run_until(cluster, lambda: cluster.oracle.latest.number == 2)
    assert play(cluster).failure is None


@pytest.mark.parametrize("keeps_its_word", [True, False])
def test_a_member_that_has_voted_commits_nothing_more_even_after_a_restart(
    keeps_its_word, monkeypatch
):
    cluster = prepare(Scenario(hostile=1, restart="rejoin", **SMALL))
    hostile, voter, other = cluster.hosts
    other.crash(cut_power=False)
    cluster.world.run(1)
    withheld, receive = [], voter.receive
    voter.receive = lambda _, message: withheld.append(message)
    run_until(cluster, lambda: hostile.node.progress.position > voter.node.progress.position)
    cluster.world.run(1)
    hostile.crash(cut_power=False)
    hostile.disk.replace_with({})

    def short_of_the_epochs_end(sender, message):
        if not isinstance(message, EpochVote | Epochs):
            receive(sender, message)

    voter.receive = short_of_the_epochs_end
    hostile.start()
    other.start()
    run_until(cluster, lambda: cluster.oracle.latest.number)
    if not keeps_its_word:
        monkeypatch.setattr(UnanimousRecovery, "last_position", lambda _: math.inf)
    restart(voter)
    for message in withheld:
        receive(hostile, message)
    with nullcontext() if keeps_its_word else pytest.raises(Violation, match="disagrees"):
        cluster.world.run(1)
        assert voter.node.progress.position == cluster.oracle.latest.opening.position


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_member_that_crashes_after_replying_still_resumes_from_that_commit(protocol):
    cluster = prepare(Scenario(hostile=1, restart="rejoin", rounds=8, protocol=protocol))
    hostile, replier, other = cluster.hosts
    other.crash(cut_power=False)
    cluster.world.run(1)
    receive, transmit, reply = replier.receive, hostile.transmit, replier.reply
    replier.receive = lambda *_: None
    cluster.world.run(2)
    behind = replier.node.progress.position
    assert hostile.node.progress.position > behind
    replier.receive = receive
    hostile.transmit = lambda peer, sent: isinstance(sent, Card) and transmit(peer, sent)
    restart(hostile, replier, other)
    cluster.world.run(3)

    def reply_and_crash(*arguments):
        reply(*arguments)
        replier.crash_after_steps = 0

    replier.reply = reply_and_crash
    hostile.transmit = lambda peer, sent: peer == replier.index and transmit(peer, sent)
    run_until(cluster, lambda: replier.node is None)
    replier.reply, hostile.transmit = reply, transmit
    hostile.crash(cut_power=False)
    hostile.disk.replace_with({})  # It now denies that commit.
    restart(hostile, replier)
    run_until(cluster, lambda: cluster.oracle.latest.number)
    assert cluster.oracle.latest.opening.position > behind


def test_a_member_cannot_force_epochs_by_showing_its_listed_enclave_again():
    cluster = prepare(Scenario(restart="rejoin"))
    host = cluster.hosts[2]
    for client in cluster.clients:
        client.is_active = False
    for _ in range(3 * limits.READMISSIONS):
        challenge, enclave = host.node.epoch_store.latest.digest, host.enclave
        card = Card("replica-2", "", challenge, enclave.identity, enclave.evidence(challenge))
        host.send(None, card.signed_by(cluster.identities[2], cluster.charter))
        cluster.world.run(1)
    assert limits.READMISSIONS <= cluster.oracle.latest.number <= limits.READMISSIONS + 1


def test_a_card_that_peers_have_seen_is_not_forgotten_in_a_restart():
    cluster = prepare(Scenario(restart="rejoin", **SMALL))
    forgetful, _, absent = cluster.hosts
    cluster.oracle.fragile = {0}
    cluster.world.run(1)
    for client in cluster.clients:
        client.is_active = False
    cluster.world.run(2)
    forgetful.enclave_outlives = lambda: True
    absent.crash(cut_power=False)
    forgetful.crash(cut_power=False)
    forgetful.disk.replace_with({})
    for _ in range(2):
        restart(forgetful)
        cluster.world.run(4)
    absent.start()
    run_until(cluster, lambda: cluster.oracle.latest.number)


@pytest.mark.parametrize("position", [3, 10**6])
def test_the_members_of_a_past_epoch_cannot_hand_out_a_snapshot(position):
    cluster = prepare(Scenario())
    members = cluster.add_machine(), cluster.add_machine()
    change = ConfigChange((), members, tuple((member.name, "sim:1") for member in members))
    cluster.oracle.approved(change)
    cluster.world.run(1)
    for host in list(cluster.hosts):
        host.address_governance(Approve(change, cluster.genesis.policy))
    cluster.hosts += [Host(cluster, index, cluster.genesis) for index in (3, 4)]
    for host in cluster.hosts:
        host.start()
    run_until(cluster, lambda: all(host.node.progress.epoch for host in cluster.hosts))
    liar, accomplice, wiped, *correct = cluster.hosts
    for host in (liar, accomplice, wiped):
        host.crash(cut_power=False)
    wiped.disk.replace_with({})
    wiped.start()
    run_until(cluster, lambda: wiped.node.epoch_store.known_range.earliest == 0)

    false = Checkpoint(0, position, 1, 100, bytes(32))
    signatures = {
        key.key: key.sign(false.statement(cluster.genesis)) for key in cluster.identities[:2]
    }
    votes, certificate = (
        (Vote(false, signatures[liar.key]),),
        Certificate.of(false, cluster.genesis, signatures),
    )
    for host in (wiped, *correct):
        host.receive(liar, CheckpointStatus((9, 0), votes, certificate))
    cluster.world.run(1)
    assert not cluster.world.marks["taking the snapshot of commit"]


def test_a_recovery_ends_even_if_the_only_member_to_gather_the_votes_loses_its_disk():
    cluster = prepare(Scenario(restart="rejoin", **SMALL))
    cluster.world.run(1)
    restart(*cluster.hosts)
    first, transmit = cluster.hosts[2], cluster.hosts[2].transmit
    first.transmit = lambda peer, sent: (
        isinstance(sent, Card | RecoveryStatus) and transmit(peer, sent)
    )
    run_until(cluster, lambda: first.trusted_epoch.number)
    first.crash(cut_power=False)
    first.disk.replace_with({})
    first.transmit = transmit
    first.start()
    run_until(cluster, lambda: cluster.oracle.latest.number == 2)
    assert play(cluster).failure is None


def test_an_enclave_that_stays_dead_does_not_keep_a_restarted_one_out():
    cluster = prepare(Scenario(restart="rejoin", **SMALL))
    cluster.world.run(1)
    dead = cluster.hosts[0].enclave
    dead.is_dead = True
    dead.stop()
    restart(cluster.hosts[1])
    run_until(cluster, lambda: cluster.oracle.latest.number)
    assert play(cluster).failure is None


def test_one_restarted_enclave_is_readmitted_by_the_others_until_it_overdoes_it():
    cluster = prepare(Scenario(restart="rejoin", **SMALL))
    for client in cluster.clients:
        client.is_active = False
    for epoch in range(1, limits.READMISSIONS + 1):
        restart(cluster.hosts[2])
        assert cluster.world.run(3, until=lambda e=epoch: cluster.hosts[2].node.progress.epoch == e)
    for _ in range(2):
        restart(cluster.hosts[2])
        cluster.world.run(3)
    assert "awaits readmission" in cluster.hosts[2].node.unready_reason(cluster.world.now_s)
    run_until(cluster, lambda: cluster.hosts[2].node.unready_reason(cluster.world.now_s) is None)
    assert not cluster.world.marks["recovery"]


def test_a_lost_log_and_a_lost_enclave_together_are_no_deadlock():
    cluster = prepare(Scenario(restart="rejoin", **SMALL))
    forgetful, _, restarted = cluster.hosts
    cluster.oracle.fragile = {0}
    cluster.world.run(1)
    cluster.network.cut = {(0, 1), (0, 2)}
    restarted.crash(cut_power=False)
    cluster.world.run(1)
    forgetful.enclave_outlives = lambda: True
    forgetful.crash(cut_power=False)
    forgetful.disk.replace_with({})
    cluster.network.heal()
    forgetful.start()
    restarted.start()
    run_until(cluster, lambda: cluster.oracle.latest.number)
    assert play(cluster).failure is None


# A host that wants to speak twice


def twin_from_a_restarted_enclave(cluster, host):
    """It has the sealed keys if there are any, and a counter at zero."""
    dag, enclave = host.consensus.dag, host.enclave
    enclave.stop()
    enclave.start()
    clone = Enclave(enclave.keys, None, None)
    round = host.consensus.amnesia.signed
    true = host.node.driver.dag_store.read((round, host.index))
    body = replace(true.body, payload=(b"twin",))
    quorum = tuple(dag[round - 1, s].header for s in bits(unpack_mask(true.header.parents)))
    entry = cluster.genesis.entry_for(host.key)
    try:
        clone.answer(entry)
    except EnclaveRefused:  # So it lies about the list, with a seed of its own.
        keys = (clone.identity.signing_key, *entry.enclave_keys[1:])
        clone.answer(replace(entry, enclave_keys=keys, seed_commitments=()))
        round, quorum = 1, ()
    return Vertex(clone.answer(SignVertex(round - 1, quorum, body.digest())).header, body)


def test_under_sealed_a_rolled_back_enclave_is_caught_with_a_proof_that_anyone_can_check():
    cluster = prepare(Scenario(hostile=1))
    hostile, witness, _ = cluster.hosts
    cluster.world.run(1)
    twin = twin_from_a_restarted_enclave(cluster, hostile)
    cluster.world.run(0.2)
    witness.receive(hostile, twin)
    with pytest.raises(Violation, match="the enclave of replica-0 signed two vertices for round"):
        cluster.world.run(1)
    proof = codec.Decoder(Proof).decode(witness.disk.copy()[PROOF_FILE])
    committee, first, second = proof.epoch.committee, proof.conflict.first, proof.conflict.second
    assert proof.epoch.cluster == cluster.genesis.cluster and first != second
    assert (first.round, first.source) == (second.round, second.source) == twin.ref
    assert all(
        committee.is_authentic(header, committee.digest(header)) for header in (first, second)
    )
    witness.crash(cut_power=True)
    with pytest.raises(Violation, match="signed two vertices"):
        witness.start()


def test_under_rejoin_the_same_host_gets_no_second_vertex_accepted():
    cluster = prepare(Scenario(hostile=1, restart="rejoin", rounds=10))
    hostile, *witnesses = cluster.hosts
    cluster.world.run(1)
    twin = twin_from_a_restarted_enclave(cluster, hostile)
    for witness in witnesses:
        witness.receive(hostile, twin)
    assert cluster.world.marks["refused message"] == 2
    assert play(cluster).failure is None


@pytest.mark.parametrize(
    ("mutation", "runs"),
    [
        (
            (PendingChange, "is_approved", lambda *_: True),
            scenarios(2, ("reorder",), hostile=1, attacks=("coup",)),
        ),
        (
            (EpochCertificate, "_needed", lambda _, before: before.committee.faults),
            scenarios(2, ("reorder",), hostile=1, attacks=("coup",)),
        ),
    ],
    ids=["no quorum of approvals", "f signatures"],
)
def test_the_runs_catch_a_missing_safeguard(mutation, runs, monkeypatch):
    monkeypatch.setattr(*mutation)
    assert any(simulate(scenario).failure for scenario in runs)
