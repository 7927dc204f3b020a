----------------------------- MODULE Governance -----------------------------
(* How three members change their epoch through its log: they list and       *)
(* remove a client, and put a new enclave of member b in place of the old.   *)
(*                                                                           *)
(* Members a and b are correct. The third is hostile: it approves, and is    *)
(* ready for, whatever suits it, so one correct member completes any quorum. *)
(* It keeps every signed command, and has it ordered at any time, or never.  *)
(*                                                                           *)
(* Governance state is a function of the agreed log, so one copy stands      *)
(* for every replica's, and a replica's crash changes nothing here.          *)
EXTENDS Naturals, FiniteSets

CONSTANTS
    Signers,    \* The correct members that sign commands.
    Kinds,      \* Some of "add", "remove" (the client), "readmit", "replace" (b's enclave).
    Commands,   \* How many approvals and withdrawals they sign in all.
    Epochs,     \* How many times the epoch may change.
    Restarts,   \* How many times b's enclave may crash.
    Version,    \* Whose rules apply: protocol version 1 or 2.
    Without     \* A rule to leave out, to show that it is needed, or "nothing".

VARIABLES
    epoch,      \* Its number stands for its digest.
    hasClient,
    listed,     \* Which of b's enclaves the epoch lists. They are numbered as they start.
    running,    \* Which one runs. No other will again.
    approvals,  \* Each <<member, change>> that is counted and pending.
    readyVotes, \* The changes that have a correct member's ready vote in this epoch.
    counter,    \* For each member and subject, the number that its next command must bear.
    sent,       \* The commands signed so far.
    budget,     \* How many more may be signed.
    wants       \* No part of the protocol: each <<member, change>> that is wanted now.

lists == <<epoch, hasClient, listed>>
governance == <<approvals, readyVotes, counter>>
vars == <<lists, running, governance, sent, budget, wants>>

Has(rule) == Version = 2 /\ Without # rule
Zeros == [m \in Signers |-> [subject \in {"b", "operator"} |-> 0]]

Init ==
    /\ epoch = 0 /\ hasClient = FALSE /\ listed = 0 /\ running = 0
    /\ approvals = {} /\ readyVotes = {} /\ counter = Zeros
    /\ sent = {} /\ budget = Commands /\ wants = {}

-----------------------------------------------------------------------------
(* A replica readmits by itself, on seeing a card. An operator replaces.     *)
ReAdds(c) == c.kind \in {"readmit", "replace"}
Subject(c) == IF c.kind = "readmit" THEN "b" ELSE "operator"

(* The changes that a correct member could ask for now. A card may be stale. *)
Proposals ==
    LET old == IF Has("naming") THEN listed ELSE 0 IN
    {c \in [kind : {"add", "remove"}, old : {0}, new : {0}]
           \cup [kind : {"readmit"}, old : {old}, new : listed + 1..running]
           \cup [kind : {"replace"}, old : {old}, new : {running}] : c.kind \in Kinds}

Fits(c, client, enclave) ==
    CASE c.kind = "add" -> ~client
      [] c.kind = "remove" -> client
      [] OTHER -> (c.kind = "readmit" => c.new # enclave) /\ (Has("naming") => c.old = enclave)

(* Version 1 has no counters: there the number only tells requests apart.    *)
Sign(m, verb, c) ==
    /\ budget > 0 /\ budget' = budget - 1
    /\ sent' = sent \cup {[by |-> m, verb |-> verb, change |-> c, epoch |-> epoch,
                           number |-> IF Has("counter") THEN counter[m][Subject(c)] ELSE budget]}
    /\ UNCHANGED <<lists, running, governance>>

Approve(m) == \E c \in Proposals :
    Fits(c, hasClient, listed) /\ Sign(m, "approve", c) /\ wants' = wants \cup {<<m, c>>}

Withdraw(m) == \E w \in wants :
    w[1] = m /\ w[2].kind # "readmit" /\ Sign(m, "withdraw", w[2]) /\ UNCHANGED wants

Counts(x) ==
    /\ Has("digest") => x.epoch = epoch
    /\ Has("counter") => x.number = counter[x.by][Subject(x.change)]
    /\ x.verb = "approve" => Fits(x.change, hasClient, listed)
    /\ x.verb = "withdraw" /\ Version = 1 => <<x.by, x.change>> \in approvals

(* A command that does not count has no effect. Only a counter stops one     *)
(* from counting twice; without it, the log's record of requests does.       *)
Order == \E x \in sent :
    LET it == <<x.by, x.change>>
        earlier == IF x.change.kind # "readmit" THEN {}     \* That enclave gives way to this one.
                   ELSE {a \in approvals : a[1] = x.by /\ a[2].kind = "readmit"}
    IN  /\ Counts(x)
        /\ sent' = IF Has("counter") THEN sent ELSE sent \ {x}
        /\ counter' = IF Has("counter") THEN [counter EXCEPT ![x.by][Subject(x.change)] = @ + 1]
                      ELSE counter
        /\ IF x.verb = "approve"
           THEN approvals' = (approvals \ earlier) \cup {it} /\ UNCHANGED wants
           ELSE approvals' = approvals \ {it} /\ wants' = wants \ {it}
        /\ UNCHANGED <<lists, running, readyVotes, budget>>

Approved == {a[2] : a \in approvals}

VoteReady == \E c \in Approved \ readyVotes :
    /\ readyVotes' = readyVotes \cup {c}
    /\ UNCHANGED <<lists, running, approvals, counter, sent, budget, wants>>

Ready == Approved \cap readyVotes

(* The next epoch opens. `done` holds the change made, if it is one of ours. *)
Open(client, enclave, isReAdded, done) ==
    /\ epoch < Epochs /\ epoch' = epoch + 1 /\ hasClient' = client /\ listed' = enclave
    /\ approvals' = {a \in approvals :
        /\ a[2] \notin done /\ a[2].kind # "readmit" /\ Fits(a[2], client, enclave)
        /\ Has("naming") => ~(isReAdded /\ ReAdds(a[2]))}
    /\ wants' = {w \in wants : w[2] \notin done /\ ~(isReAdded /\ ReAdds(w[2]))}
    /\ readyVotes' = {} /\ counter' = Zeros
    /\ UNCHANGED <<running, sent, budget>>

Close == \E c \in Ready :
    IF ReAdds(c) THEN Open(hasClient, c.new, TRUE, {c})
    ELSE Open(c.kind = "add", listed, FALSE, {c})

(* A unanimous recovery lists a newer enclave of b. The hostile member can   *)
(* also end an epoch at will, by having its own enclave readmitted.          *)
Recover == \E new \in listed..running : Open(hasClient, new, new # listed, {})

CrashEnclave ==
    /\ running < Restarts /\ running' = running + 1
    /\ UNCHANGED <<lists, governance, sent, budget, wants>>

Next ==
    \/ \E m \in Signers : Approve(m) \/ Withdraw(m)
    \/ Order \/ VoteReady \/ Close \/ Recover \/ CrashEnclave

Spec == Init /\ [][Next]_vars

-----------------------------------------------------------------------------
(* A member wants a change from when it signs an approval, until the log     *)
(* counts its withdrawal, or the change is made, or (for a new enclave) any  *)
(* other change re-adds that member. With the hostile one, it is a quorum.   *)
WantedNow == \A c \in Ready : \E m \in Signers : <<m, c>> \in wants

NoLiveEnclaveEvicted == \A c \in Ready : ReAdds(c) /\ listed = running => c.new = running
=============================================================================
