"""Blocks on MPI ranks. Rank 0 leads: it deals the blocks, keeps the store and shares the result."""

from __future__ import annotations

import hashlib
import pickle
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle
import numpy as np

from openmdao_cribdo.execution.engines.blocks import Blocks, Deliver, Done, Pace
from openmdao_cribdo.execution.engines.host import Host
from openmdao_cribdo.execution.engines.ranks import DIGEST_SIZE, ranks_of, wait_until
from openmdao_cribdo.execution.engines.recipe import Recipe, described, portable
from openmdao_cribdo.execution.job import Job, Result
from openmdao_cribdo.execution.model import Model

# With more ranks, rank 0 only deals: a model that holds the GIL would keep them all waiting.
_MOST_FOR_WORKING_LEADER = 16


class MPIEngine:
    """Every rank calls `together`. Only rank 0 calls `run`, from within it."""

    def __init__(self, recipe: Recipe, model: Model, pace: Pace, comm: Any) -> None:
        from mpi4py import MPI

        self._recipe, self._model, self._pace = recipe, model, pace
        self._renewals = 0  # Of rank 0's model, which alone sees the store's files.
        self._ranks = ranks_of(comm)
        self._comm, self._host = self._ranks.comm, Host(recipe, model)
        self._leader_works = (
            comm.size <= _MOST_FOR_WORKING_LEADER and MPI.Query_thread() == MPI.THREAD_MULTIPLE
        )
        self._busy: dict[int, slice] = {}

    def close(self) -> None:
        self._host.worker.close()
        self._host = Host(self._recipe, self._model)

    def together(self, job: Job, lead: Callable[[], Result]) -> Result:
        """Return on every rank what ``lead`` returns on rank 0, or raise what it raises."""
        self._ranks.agree(self._recipe.where, _digest(self._recipe.where, job))
        if self._comm.rank > 0:
            return self._follow()
        try:
            if self._ranks.take_interruption():
                raise KeyboardInterrupt
            result = lead()
        except BaseException as error:
            self._conclude(portable(error, "On MPI rank 0"))
            raise
        self._conclude(result)
        return result

    def run(self, job: Job, deliver: Deliver) -> None:
        blocks, this_pass = Blocks(job, self._pace, deliver), uuid.uuid4().hex
        if not self._leader_works:
            return self._deal(job, blocks, this_pass)
        # The model keeps the main thread, where its signals and its stack are as on other ranks.
        rows = blocks.take(self._comm.size)
        with ThreadPoolExecutor(1) as thread:
            dealing = thread.submit(self._deal, job, blocks, this_pass)
            try:
                while rows:
                    blocks.give(rows, self._host.run(job.part(rows), this_pass))
                    rows = blocks.take(self._comm.size)
                dealing.result()
            finally:
                blocks.end = 0

    def _deal(self, job: Job, blocks: Blocks, this_pass: str) -> None:
        """Give each rank a new block as it returns one."""
        idle = list(range(self._comm.size - 1, 0, -1))
        try:
            while True:
                while idle and (rows := blocks.take(self._comm.size)):
                    order = job.part(rows), this_pass, self._model.renewals
                    self._comm.send(cloudpickle.dumps(order), idle[-1])
                    self._busy[idle.pop()] = rows
                if not self._busy:
                    return
                rank, rows, outcome = self._collect()
                if isinstance(outcome, BaseException):
                    raise outcome
                blocks.give(rows, outcome)
                idle.append(rank)
        except BaseException:
            blocks.end = 0
            raise

    def _collect(self) -> tuple[int, slice, Done | BaseException]:
        wait_until(self._comm.iprobe)
        rank, outcome = self._comm.recv()
        return rank, self._busy.pop(rank), pickle.loads(outcome)

    def _conclude(self, outcome: Result | BaseException) -> None:
        while self._busy:
            self._collect()
        for rank in range(1, self._comm.size):
            self._comm.send(None, rank)
        self._comm.bcast(cloudpickle.dumps(outcome))

    def _follow(self) -> Result:
        """Run blocks until rank 0 concludes. Whatever happens here, it gets its answer."""
        while self._ranks.wait(self._comm.iprobe) and (order := self._comm.recv(source=0)):
            outcome: Done | BaseException
            try:
                if self._ranks.take_interruption():
                    raise KeyboardInterrupt
                job, this_pass, renewals = pickle.loads(order)
                if renewals != self._renewals:
                    self._renewals = renewals
                    self._model.renew()
                    self.close()
                outcome = self._host.run(job, this_pass)
            except BaseException as error:
                outcome = portable(error, f"On MPI rank {self._comm.rank}")
            self._comm.send((self._comm.rank, cloudpickle.dumps(outcome)), 0)
        conclusion = pickle.loads(self._comm.bcast(None))
        if isinstance(conclusion, BaseException):
            self._ranks.take_interruption()
            raise conclusion
        return conclusion


def _digest(where: str, job: Job) -> bytes:
    hashed = hashlib.sha256(described([where, sorted(job.outputs), job.wrt, job.discrete]).encode())
    for values in (job.design, job.columns):
        for name in sorted(values):
            hashed.update(name.encode() + np.asarray(values[name]).tobytes())
    return hashed.digest()[:DIGEST_SIZE]
