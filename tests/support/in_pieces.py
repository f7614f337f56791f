"""A backend that runs the pieces of a graph in this process, one after the other."""

import pickle
from contextlib import contextmanager

from stratgm.distributed._backend import Backend


class InPieces(Backend):
    def __init__(self, count):
        self.count = count

    @contextmanager
    def _open(self, job, n_jobs):
        assert job.obstacle_to_pieces() is None
        self.plan = job.pieces(self.count)
        self.pieces = [
            pickle.loads(pickle.dumps(self.plan.piece(i))) for i in range(len(self.plan))
        ]
        self.workers = job.coordinate(self)
        yield self.workers

    def call(self, calls):
        return [piece.run(own) for piece, own in zip(self.pieces, calls, strict=True)]

    def keep(self, calls):
        return False
