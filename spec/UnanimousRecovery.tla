-------------------------- MODULE UnanimousRecovery -------------------------
(* How one epoch of three members ends: through its log, or by unanimous     *)
(* recovery when too many enclaves are lost for the log to order anything.   *)
(*                                                                           *)
(* A run has stages. In "faulty", one member misbehaves. In "mended",        *)
(* it is correct and has an empty disk, but what it said before may still    *)
(* arrive, unless it has "reconnected" to all its peers. In "calm", nothing  *)
(* crashes, old messages are gone, and timers fire only when there is        *)
(* nothing else to do.                                                       *)
EXTENDS Naturals, FiniteSets

CONSTANTS
    Faulty,         \* The member that misbehaves.
    Fault,          \* "hostile", "disk" (correct until it loses its disk) or "none".
    Fragile,        \* The members whose enclaves may crash.
    Refused,        \* At most one member, whose new enclaves never pass the policy.
    RoughAttempts,  \* The last attempt that may begin before the calm.
    Attempts,       \* The last attempt of all.
    Version,        \* Whose rules apply: protocol version 1 or 2.
    Without,        \* A rule to leave out, to show that it is needed, or "nothing".
    None

Members == 1..3
Peers(m) == Members \ {m}
Quorum == 2
Support == 2        \* n - q + 1
Has(rule) == Version = 2 /\ Without # rule
All == IF Without = "unanimity" THEN Quorum ELSE 3
Leader(k) == ((k - 1) % 3) + 1

(* The agreed log has two more commits: a write, and one that closes it.     *)
Last == 2

(* A ballot names the next epoch. Its seed stands for its enclaves too.      *)
Ballot(i, seed) == [position |-> i, seed |-> seed]
Logged == Ballot(Last, 0)   \* The epoch that the log leads to.
Proposal(k, b) == [attempt |-> k, ballot |-> b]

VARIABLES
    stage,
    lost,       \* The members whose listed enclave is gone.
    disk,       \* Each replica's durable state: see Blank.
    signed,     \* Every <<member, proposal>> prepared. Any may arrive until the calm.
    wiped,      \* The faulty member's disk as it was when lost, for the same reason.
    successor,  \* The next epoch, once the correct members know its certificate.
    cards,      \* Version 1, in memory: the members whose cards each has checked.
    statuses    \* Version 1: every <<member, position, cards>> said.

v1 == <<cards, statuses>>
vars == <<stage, lost, disk, signed, wiped, successor, v1>>

Blank == [position |-> 0,       \* The last commit executed.
          attempt |-> 0,
          prepared |-> None,    \* A proposal. The member is frozen while it has one.
          lock |-> None,        \* A proposal that all have prepared.
          unsure |-> FALSE]     \* It has lost its data in this epoch.

Init ==
    /\ stage = "faulty" /\ lost = {} /\ signed = {} /\ wiped = Blank /\ successor = None
    /\ disk = [m \in Members |-> Blank]
    /\ cards = [m \in Members |-> {}] /\ statuses = {}

Store(m, d) == disk' = [disk EXCEPT ![m] = d] /\ UNCHANGED <<stage, lost, wiped, successor>>
Update(m, d) == Store(m, d) /\ UNCHANGED <<signed, v1>>

Calm == stage = "calm"
Correct == IF Fault = "hostile" /\ stage = "faulty" THEN Peers(Faulty) ELSE Members
VotedFor(d) == IF d.lock # None THEN d.lock.ballot ELSE IF d.position = Last THEN Logged ELSE None

Phase(m) ==
    IF successor # None
        THEN IF disk[m].position < successor.position THEN "Draining" ELSE "CatchingUp"
    ELSE IF VotedFor(disk[m]) # None THEN "Closing"
    ELSE IF disk[m].prepared # None \/ disk[m].unsure THEN "Recovering"
    ELSE "Active"

-----------------------------------------------------------------------------
(* What a member may hear. Until the calm, that is anything that a correct   *)
(* peer has ever said, and anything at all from the hostile one. Positions,  *)
(* attempts and locks only grow, so a disk tells all that it has ever said.  *)

Lies(p) == Fault = "hostile" /\ p = Faulty /\ stage \in {"faulty", "mended"}
Disks(p) == IF p = Faulty THEN {disk[p], wiped} ELSE {disk[p]}
Says(p, Claim(_)) == Lies(p) \/ \E d \in Disks(p) : Claim(d)

PeersReached(m, k) == \A p \in Peers(m) : Says(p, LAMBDA d : d.attempt >= k)
Executed(p, i) == Says(p, LAMBDA d : d.position >= i)
StandsAt(p, i) == IF Calm THEN disk[p].position = i ELSE Executed(p, i)
Needed == Cardinality({p \in Members : p \in lost \/ Lies(p)}) >= Support

Signed(p, v) ==
    IF Calm THEN disk[p].prepared = v /\ disk[p].attempt = v.attempt
    ELSE Lies(p) \/ <<p, v>> \in signed

IsPreparedByAll(v) == Cardinality({p \in Members : Signed(p, v)}) >= All

(* The ballots that the leader of attempt k may be heard to offer.           *)
Offers(k) ==
    IF Lies(Leader(k)) THEN {Ballot(i, seed) : i \in 0..Last - 1, seed \in 1..2}
    ELSE LET proposals == {s[2] : s \in signed} \cup {disk[Leader(k)].prepared} IN
         {v.ballot : v \in {v \in proposals \ {None} : v.attempt = k /\ Signed(Leader(k), v)}}

(* The locks, or None, that p may show while it says attempt k or later.     *)
Shows(p, k) ==
    IF Lies(p) THEN {None} \cup {v \in {s[2] : s \in signed} : IsPreparedByAll(v)}
    ELSE UNION {IF ~Calm /\ d.lock # None /\ d.lock.attempt >= k THEN {d.lock, None} ELSE {d.lock}
                : d \in {d \in Disks(p) : d.attempt >= k}}

(* Each way to hear all in attempt k or later, as the set of locks shown.    *)
Hearings(m, k) ==
    {{x, y} \ {None} : x \in Shows((m % 3) + 1, k), y \in Shows(((m + 1) % 3) + 1, k)}

(* The successors for which someone could hold an epoch certificate.         *)
Opened ==
    {s \in {VotedFor(d) : d \in {disk[m] : m \in Members} \cup {wiped}} \ {None} :
        Cardinality({p \in Members : Says(p, LAMBDA d : VotedFor(d) = s)})
            >= IF s = Logged THEN 2 ELSE All}

-----------------------------------------------------------------------------
(* The log. A late vertex may complete a commit however many enclaves are    *)
(* lost. In the calm we count only on commits that a peer has, or that a     *)
(* quorum can make.                                                          *)

IsAvailable(i) ==
    \/ ~Calm
    \/ \E p \in Members : disk[p].position >= i
    \/ Cardinality({p \in Members \ lost : disk[p].prepared = None}) >= Quorum

(* A prepare freezes a member, until a certificate ends the epoch.           *)
(* An unsure one cannot know what it has prepared, so it follows q-1 peers.  *)
MayExecute(m, i) ==
    IF successor # None THEN i <= successor.position
    ELSE /\ disk[m].lock = None
         /\ disk[m].prepared = None \/ (disk[m].unsure /\ Has("following when frozen"))
         /\ disk[m].unsure => \E p \in Peers(m) : Executed(p, i)
         /\ Version = 1 /\ disk[m].attempt > 0 => \E s \in statuses : s[2] >= i

Execute(m) ==
    LET i == disk[m].position + 1 IN
    i <= Last /\ IsAvailable(i) /\ MayExecute(m, i) /\ Update(m, [disk[m] EXCEPT !.position = i])

(* A correct member gets an epoch certificate, and passes it on. Only        *)
(* positions matter after that. This may be put off while the faults last.   *)
Certify ==
    /\ successor' \in Opened
    /\ disk' = [m \in Members |-> [Blank EXCEPT !.position = disk[m].position]]
    /\ signed' = {} /\ wiped' = Blank /\ cards' = [m \in Members |-> {}] /\ statuses' = {}
    /\ UNCHANGED <<stage, lost>>

-----------------------------------------------------------------------------
(* Unanimous recovery: single-decree Paxos in which each quorum is everyone. *)

Enter(m, k) ==
    /\ disk[m].attempt < k /\ k <= IF Calm THEN Attempts ELSE RoughAttempts
    /\ Update(m, [disk[m] EXCEPT !.attempt = k])

Join(m) == Needed /\ Enter(m, 1)

(* To the attempt that f+1 peers have reached. This too is a way to join.    *)
Jump(m) == \E k \in disk[m].attempt + 1..Attempts : PeersReached(m, k) /\ Enter(m, k)

TimeOut(m) == LET k == disk[m].attempt IN k > 0 /\ PeersReached(m, k) /\ Enter(m, k + 1)

(* What a member may prepare, once it has heard all and seen these locks.    *)
Choices(m, locks) ==
    LET d == disk[m] IN
    IF d.lock # None THEN {d.lock.ballot}
    ELSE IF locks # {} /\ Has("adoption")
        THEN {v.ballot : v \in {v \in locks : \A w \in locks : w.attempt <= v.attempt}}
    ELSE IF ~Needed THEN {}
    ELSE IF m # Leader(d.attempt) THEN Offers(d.attempt)
    ELSE IF m \notin lost \cap Refused /\ \A p \in Peers(m) : StandsAt(p, d.position)
        THEN {Ballot(d.position, d.attempt)}
    ELSE {}

Prepare(m) ==
    LET d == disk[m] IN
    /\ d.attempt > 0 /\ d.position < Last
    /\ d.prepared # None => d.prepared.attempt < d.attempt
    /\ \E b \in UNION {Choices(m, locks) : locks \in Hearings(m, d.attempt)} :
        /\ b.position = d.position
        /\ Store(m, [d EXCEPT !.prepared = Proposal(d.attempt, b)])
        /\ signed' = IF Calm THEN {} ELSE signed \cup {<<m, Proposal(d.attempt, b)>>}
    /\ UNCHANGED v1

Lockable(m) ==
    LET d == disk[m] IN
    IF Without = "current attempt" /\ ~Calm THEN {s[2] : s \in {s \in signed : s[1] = m}}
    ELSE IF d.prepared # None /\ d.prepared.attempt = d.attempt THEN {d.prepared} ELSE {}

(* With its lock on disk, a member votes for that ballot's epoch. An unsure  *)
(* one may have left this attempt before, so here too it follows q-1 peers.  *)
Lock(m) == \E v \in Lockable(m) :
    /\ disk[m].lock = None /\ disk[m].position = v.ballot.position
    /\ IsPreparedByAll(v) \/ \E p \in Peers(m) : disk[p].lock = v
    /\ disk[m].unsure /\ Has("following locks") =>
           \E p \in Peers(m) : VotedFor(disk[p]) = v.ballot
    /\ Update(m, [disk[m] EXCEPT !.lock = v])

(* All have left the attempt without a lock, so none can ever get one in it. *)
Unfreeze(m) ==
    LET d == disk[m] IN
    /\ d.lock = None /\ d.prepared # None /\ d.prepared.attempt < d.attempt
    /\ IF Has("hearing all") THEN {} \in Hearings(m, d.prepared.attempt + 1)
       ELSE \E p \in Peers(m) : None \in Shows(p, d.prepared.attempt + 1)
    /\ Update(m, [d EXCEPT !.prepared = None])

(* All its peers say, on new links, that they have not joined. Each dropped  *)
(* this member's last word on connecting, so none of its old life is left.   *)
BecomeSure(m) ==
    /\ disk[m].unsure /\ \A p \in Peers(m) : disk[p].attempt = 0
    /\ disk' = [disk EXCEPT ![m].unsure = FALSE]
    /\ IF Calm \/ Without = "dropping old words" THEN UNCHANGED <<stage, wiped>>
       ELSE stage' = "reconnected" /\ wiped' = Blank
    /\ UNCHANGED <<lost, signed, successor, v1>>

(* No rule of the protocol. It shows why a member otherwise stays unsure for *)
(* the whole epoch: it is not enough that no peer is frozen.                 *)
Reassure(m) ==
    /\ Without = "staying unsure" /\ disk[m].unsure
    /\ \A p \in Peers(m) : disk[p].prepared = None
    /\ Update(m, [disk[m] EXCEPT !.unsure = FALSE])

-----------------------------------------------------------------------------
(* Version 1 has one attempt. A member promises, and says where it stands    *)
(* and which cards it has checked. When all agree, the first with a card     *)
(* deals. A vote for its ballot is at once an epoch vote.                    *)

Check(m) == \E p \in (lost \ Refused) \ cards[m] :
    /\ cards' = [cards EXCEPT ![m] = @ \cup {p}]
    /\ Store(m, disk[m]) /\ UNCHANGED <<signed, statuses>>

Promise(m) ==
    /\ Cardinality(cards[m]) >= IF disk[m].attempt > 0 THEN 1 ELSE Support
    /\ disk[m].lock = None
    /\ statuses' = statuses \cup {<<m, disk[m].position, cards[m]>>}
    /\ Store(m, [disk[m] EXCEPT !.attempt = 1]) /\ UNCHANGED <<signed, cards>>

Deals(m) ==
    /\ m \in cards[m] /\ \A p \in cards[m] : m <= p
    /\ \A p \in Peers(m) : <<p, disk[m].position, cards[m]>> \in statuses

Cast(m) == \E dealer \in Members :
    LET b == Ballot(disk[m].position, dealer) IN
    /\ disk[m].attempt > 0 /\ VotedFor(disk[m]) = None
    /\ (dealer = m /\ Deals(m)) \/ \E p \in Peers(m) : VotedFor(disk[p]) = b
    /\ Update(m, [disk[m] EXCEPT !.lock = Proposal(1, b)])

-----------------------------------------------------------------------------
(* Faults, and their end. Under version 2 a replica keeps in memory only     *)
(* what it has heard, and each step above picks afresh from all that was     *)
(* ever said. So a crash between any two steps changes no variable.          *)

CrashReplica(m) ==
    cards' = [cards EXCEPT ![m] = {}] /\ Store(m, disk[m]) /\ UNCHANGED <<signed, statuses>>

CrashEnclave(m) ==
    /\ m \in Fragile \ lost /\ lost' = lost \cup {m}
    /\ UNCHANGED <<stage, disk, signed, wiped, successor, v1>>

Mend ==
    /\ stage = "faulty" /\ stage' = "mended"
    /\ IF Fault = "none" THEN UNCHANGED <<disk, wiped>>
       ELSE /\ wiped' = disk[Faulty]
            /\ disk' = [disk EXCEPT ![Faulty] = [Blank EXCEPT !.unsure = Has("unsure")]]
    /\ UNCHANGED <<lost, signed, successor, v1>>

Settle ==
    /\ stage \in {"mended", "reconnected"} /\ stage' = "calm" /\ signed' = {} /\ wiped' = Blank
    /\ UNCHANGED <<lost, disk, successor, v1>>

Work ==
    \/ \E m \in Correct : Execute(m)
    \/ successor = None /\ Certify
    \/ successor = None /\ \E m \in Correct :
        IF Version = 1 THEN Check(m) \/ Promise(m) \/ Cast(m)
        ELSE \/ Join(m) \/ Jump(m) \/ Prepare(m) \/ Lock(m) \/ Unfreeze(m)
             \/ BecomeSure(m) \/ Reassure(m)

Timers == Version = 2 /\ (Calm => ~ENABLED Work) /\ \E m \in Correct : TimeOut(m)
Faults == ~Calm /\ \E m \in Correct : CrashReplica(m) \/ CrashEnclave(m)
Next == Work \/ Timers \/ Faults \/ Mend \/ Settle

Spec == Init /\ [][Next]_vars /\ WF_vars(Calm /\ Next)

-----------------------------------------------------------------------------
OneSuccessor == Cardinality(Opened) <= 1

(* One correct member's reply, with the faulty one's, acknowledges a commit. *)
NoCommitDropped == \A s \in Opened, m \in Peers(Faulty) : disk[m].position <= s.position

(* The hostile member's word alone cannot replace an epoch that works.       *)
OnlyWhenNeeded == lost = {} => Opened \subseteq {Logged}

(* An epoch vote is for ever, so two that differ can never both be met.      *)
EpochVotesAgree == Cardinality({VotedFor(disk[m]) : m \in Correct} \ {None}) <= 1

(* A member that leaves the epoch is catching up with the next, where it     *)
(* becomes "Active" or "NotMember". So is one that starts with no data.      *)
Transitions ==
    [Active |-> {"Recovering", "Closing", "Draining", "CatchingUp"},
     Recovering |-> {"Active", "Closing", "Draining", "CatchingUp"},
     Closing |-> {"Draining", "CatchingUp"},
     Draining |-> {"CatchingUp"},
     CatchingUp |-> {}]

ListedTransitions ==
    [][\A m \in Correct :
        (m = Faulty /\ Mend) \/ Phase(m)' \in {Phase(m)} \cup Transitions[Phase(m)]]_vars

Recovers == Calm ~> \A m \in Members : Phase(m) = "CatchingUp"

(* Narrows a search for a counterexample. No check that must pass uses it.   *)
Idle == stage = "faulty" /\ \A m \in Members : disk[m].position = 0
=============================================================================
