"""Messages of arrays between the pieces, through the store's folder.

Each sender appends to one file, and ends by writing an index of whom each message is for. So the
files are as many as the pieces, the messages need not fit in memory, and they outlive an actor.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stratgm._typing import Array
from stratgm.graphs._large import map_array

Message = dict[str, Array]


@dataclass(frozen=True)
class Mail:
    folder: Path
    n_senders: int

    def send(self, sender: int, messages: Iterable[tuple[int, Message]]) -> None:
        self.folder.mkdir(exist_ok=True)
        index = []
        with (self.folder / f"{sender}.messages").open("wb") as file:
            for receiver, message in messages:
                index.append((receiver, file.tell()))
                for array in (np.array(list(message)), *message.values()):
                    np.save(file, array, allow_pickle=False)
        np.save(self.folder / f"{sender}.npy", np.array(index, np.int64).reshape(-1, 2))

    def receive(self, receiver: int) -> Iterator[Message]:
        for sender in range(self.n_senders):
            index = map_array(self.folder / f"{sender}.npy")
            if len(offsets := index[index[:, 0] == receiver, 1]):
                with (self.folder / f"{sender}.messages").open("rb") as file:
                    for offset in offsets.tolist():
                        file.seek(offset)
                        yield {name: np.load(file) for name in np.load(file).tolist()}
