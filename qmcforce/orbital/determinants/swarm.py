"""All walkers, shared among threads and ranks by the hash of their key."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np

from qmcforce.orbital.determinants import store as stores
from qmcforce.orbital.determinants.elements import Scratch
from qmcforce.orbital.determinants.space import DeterminantSpace
from qmcforce.orbital.determinants.store import FROM_INITIATOR, STOCHASTIC, Mail, Store
from qmcforce.runtime.parallel import Team
from qmcforce.store.tree import Tree

T = TypeVar("T")

_BUCKETS_PER_SHARD, _SPARE = 256, 1.3
_ENTRIES = ("keys", "weights", "diagonals", "projections", "roles")


class Shard:
    """One thread's part."""

    def __init__(self, thread: int, scratch: Scratch, store: Store, mail: Mail) -> None:
        self.thread, self.scratch, self.store, self.mail = thread, scratch, store, mail
        self.posted = 0
        self.load = 0.0  # the sum of its weights' sizes

    def __len__(self) -> int:
        return int(self.store.used[0])

    def entries(self, name: str) -> np.ndarray:
        return getattr(self.store, name)[: len(self)]


class Swarm:
    """A key is `ends` determinants. `afford` is told the bytes in use whenever they grow, and may refuse."""

    def __init__(
        self,
        space: DeterminantSpace,
        ends: int,
        columns: int,
        team: Team,
        threads: int,
        pool: Executor,
        afford: Callable[[float], None],
    ) -> None:
        self._words, self._columns, self._dtype = ends * space.words, columns, space.dtype
        self.team, self._pool, self._afford = team, pool, afford
        self.shards = [
            Shard(thread, space.scratch(), self._new_store(64), self._new_mail(64))
            for thread in range(threads)
        ]
        self._count = team.size * threads
        self._assign(np.arange(_BUCKETS_PER_SHARD * self._count) % self._count)
        self._inbox, self._sorted = self._new_mail(64), [self._new_mail(64) for _ in self.shards]

    def _new_store(self, room: float) -> Store:
        return Store.zeros(int(room), self._words, self._columns, self._dtype)

    def _new_mail(self, room: float) -> Mail:
        return Mail.zeros(int(room), self._words, self._dtype)

    def _assign(self, shards: np.ndarray) -> None:
        """For each bucket. The kernels count the ranks from this one."""
        ranks, threads = np.divmod(shards, len(self.shards))
        self._shard_of, self._owners = (
            shards,
            np.column_stack([(ranks - self.team.rank) % self.team.size, threads]),
        )

    def seed(self, seeds: np.random.SeedSequence, counter: int) -> None:
        states = np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, counter)).generate_state(
            len(self.shards), np.uint64
        )
        for shard, state in zip(self.shards, states, strict=True):
            shard.scratch.random[0] = state

    def each(self, work: Callable[[Shard], T]) -> list[T]:
        others = [self._pool.submit(work, shard) for shard in self.shards[1:]]
        return [work(self.shards[0]), *(own.result() for own in others)]

    def total(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return self.team.sum(sum(parts[1:], parts[0]))

    def outbox(self, shard: Shard, room: float) -> Mail:
        if room > len(shard.mail.rows):
            self._check_growth(_SPARE * room * shard.mail.rows[0].nbytes)
            shard.mail = self._new_mail(_SPARE * room)
        return shard.mail

    def _check_growth(self, added: float) -> None:
        arrays = [own for shard in self.shards for own in (*shard.store, shard.mail.rows)]
        self._afford(
            added
            + sum(own.nbytes for own in [*arrays, self._inbox.rows, *(own.rows for own in self._sorted)])
        )

    def deliver(self) -> list[tuple[Mail, int]]:
        """What the shards have posted for this rank, and how much. Each thread picks out its own."""
        if self._count > 1:
            by_rank = np.array(self.each(self._address))
        if self.team.size == 1:
            return [(shard.mail, shard.posted) for shard in self.shards]
        # Each shard's messages for this rank come first, and stay where they are.
        own = [(mail, int(counts[0])) for mail, counts in zip(self._sorted, by_rank, strict=True)]
        rows = self._sorted[0].rows[by_rank[0, 0] :]
        if len(self.shards) > 1:
            parts = [
                np.split(mail.rows, np.cumsum(counts))
                for mail, counts in zip(self._sorted, by_rank, strict=True)
            ]
            rows = np.concatenate([part[rank] for rank in range(1, self.team.size) for part in parts])
        sent = by_rank.sum(axis=0)
        sent[0] = 0
        sent, starts = (np.roll(numbers, self.team.rank) for numbers in (sent, np.cumsum(sent) - sent))
        coming = self.team.swap_counts(sent)
        if (count := int(coming.sum())) > len(self._inbox.rows):
            self._inbox = self._new_mail(_SPARE * count)
        self.team.swap_rows(rows, sent, starts, self._inbox.rows, coming)
        return [*own, (self._inbox, count)]

    def _address(self, shard: Shard) -> np.ndarray:
        if self.team.size > 1 and shard.posted > len(self._sorted[shard.thread].rows):
            self._sorted[shard.thread] = self._new_mail(_SPARE * shard.posted)
        totals, ranks = np.empty(self.team.size, np.int64), np.empty(shard.posted, np.int32)
        stores.address(
            shard.mail,
            shard.posted,
            self._words,
            self._owners,
            ranks,
            totals,
            self._sorted[shard.thread].rows,
        )
        return totals

    def annihilate(self, shard: Shard, delivered: Sequence[tuple[Mail, int]]) -> None:
        if (needed := len(shard) + sum(count for _, count in delivered)) > len(shard.store.keys):
            self._load(shard, {name: shard.entries(name) for name in _ENTRIES}, _SPARE * needed)
        for mail, count in delivered:
            stores.annihilate(shard.store, mail, count, shard.thread)

    def _load(self, shard: Shard, entries: Tree, room: float) -> None:
        count = len(entries["keys"])
        self._check_growth(
            (room - len(shard.store.keys)) * sum(own.nbytes for own in shard.store) / len(shard.store.keys)
        )
        shard.store = self._new_store(max(room, 64))
        for name, values in entries.items():
            getattr(shard.store, name)[:count] = values
        shard.store.used[0], shard.load = count, float(np.abs(entries["weights"]).sum())
        stores.index_keys(shard.entries("keys"), shard.store.table)

    def _buckets(self, keys: np.ndarray) -> np.ndarray:
        buckets = np.empty(len(keys), np.int64)
        stores.find_buckets(np.ascontiguousarray(keys), len(self._shard_of), buckets)
        return buckets

    def gathered(self, *names: str) -> list[np.ndarray]:
        """These entries of all shards of all ranks."""
        own = [np.concatenate([shard.entries(name) for shard in self.shards]) for name in names]
        return (
            own
            if self.team.size == 1
            else list(map(np.concatenate, zip(*self.team.gather(own), strict=True)))
        )

    def replace(self, entries: Tree) -> None:
        """All ranks give the same entries, with different keys. What they leave out is computed again."""
        count = len(entries["keys"])
        entries = {"diagonals": np.full(count, np.nan), "roles": np.full(count, STOCHASTIC)} | entries
        owners = self._shard_of[self._buckets(entries["keys"])] - self.team.rank * len(self.shards)
        for shard in self.shards:
            mine = owners == shard.thread
            self._load(shard, {name: values[mine] for name, values in entries.items()}, _SPARE * mine.sum())

    def pour_in(self, fill: Callable[[Shard], tuple[np.ndarray, np.ndarray]]) -> None:
        """Start again from keys and weights that each shard makes, in any number.

        They are left `incoming`.
        """
        for shard in self.shards:
            shard.store.used[0], shard.store.table[:], shard.load = 0, 0, 0.0
            keys, weights = fill(shard)
            mail, shard.posted = self.outbox(shard, len(keys)), len(keys)
            mail.rows[: len(keys), : self._words], mail.tags[: len(keys)], mail.values[: len(keys)] = (
                keys,
                FROM_INITIATOR,
                weights,
            )
        delivered = self.deliver()
        self.each(lambda shard: self.annihilate(shard, delivered))

    def balance(self) -> None:
        """Deal the buckets out again, the heaviest first, each to the shard that has least so far."""
        if self._count == 1:
            return
        entries = dict(zip(_ENTRIES, self.gathered(*_ENTRIES), strict=True))
        # An entry costs about as much as a walker on it.
        work = 1 + np.abs(entries["weights"]).sum(axis=1)
        loads = np.bincount(self._buckets(entries["keys"]), work, len(self._shard_of)) + 1e-3
        totals, shards = np.zeros(self._count), self._shard_of.copy()
        for bucket in np.argsort(-loads, kind="stable"):
            shards[bucket] = lightest = totals.argmin()
            totals[lightest] += loads[bucket]
        self._assign(shards)
        self.replace(entries)

    def imbalance(self) -> float:
        """The largest shard's walkers over the mean."""
        loads = np.concatenate(self.team.gather([shard.load for shard in self.shards]))
        return float(loads.max() / loads.mean()) if loads.any() else 1.0

    def to_tree(self) -> Tree:
        return {
            "entries": dict(zip(_ENTRIES, self.gathered(*_ENTRIES), strict=True)),
            "shard_of": self._shard_of,
        }

    def restore(self, tree: Any) -> None:
        if is_same := len(tree["shard_of"]) == len(self._shard_of):
            self._assign(tree["shard_of"])
        self.replace(tree["entries"])
        if not is_same:
            self.balance()
