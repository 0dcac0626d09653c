"""Adding, listing and freeing a home's models."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from gkr_hnd.workers.home.home import PathLike

from .. import arguments
from ..results import Freed, ModelSummary
from .base import Base, home_files


class Models(Base):
    def register(
        self,
        checkpoint: PathLike,
        name: str | None = None,
        *,
        fraction_bits: int = 20,
        relation: str = "fixed",
        tile: int | None = None,
        commitment: str | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> str:
        """The model id. `progress` is told how many weights are committed, and how many there are.

        With no `name` it is named after its repository or folder, and its Hub name finds it too.
        """
        from ..registering import register

        checkpoint = arguments.path("checkpoint", checkpoint)
        name = arguments.optional(arguments.text, "name", name)
        bits, relation = arguments.whole("fraction_bits", fraction_bits), arguments.text("relation", relation)
        tile = arguments.optional(arguments.whole, "tile", tile)
        commitment = arguments.optional(arguments.text, "commitment", commitment)
        arguments.callback("progress", progress)
        with home_files(self._home):
            _, model = register(self._home, checkpoint, name, bits, relation, progress, tile, commitment)
        return model.id.hex()

    def import_model(
        self,
        bundle: PathLike,
        name: str | None = None,
        *,
        check: PathLike | Iterable[PathLike] = (),
        expect: str | Iterable[str] = (),
        fraction_bits: int = 20,
    ) -> str:
        """The model id. With checkpoints in `check`, or ids in `expect`, it needs no trusted registrar."""
        from ...formats.bundle import import_model

        path = Path(arguments.path("bundle", bundle)).expanduser()
        name = arguments.optional(arguments.text, "name", name)
        demands = arguments.demands(check, expect, fraction_bits)
        with home_files(self._home):
            return import_model(self._home, path, name, demands)[1].id.hex()

    def pull(
        self,
        models: str | Sequence[str] = (),
        *,
        check: PathLike | Sequence[PathLike] = (),
        expect: str | Sequence[str] = (),
        fraction_bits: int = 20,
    ) -> dict[str, str]:
        """Fetch the provider's new models, or these. Gives their ids, by their names in this home."""
        from ...provider.pulling import pull

        names = arguments.several(arguments.text, "models", models)
        with home_files(self._home):
            taken = pull(self._home, self._broker(), names, arguments.demands(check, expect, fraction_bits))
        return {each.name: each.model.id.hex() for each in taken}

    def models(self, *, removed: bool = False) -> list[ModelSummary]:
        from ..listing import models

        with home_files(self._home):
            return models(self._home, removed)

    def remove(self, model: str) -> Freed:
        """Free a model's weights and names. Its receipts can still be audited."""
        from ..tidying import remove

        with home_files(self._home):
            return remove(self._home, self._ledger, self._broker(), arguments.text("model", model))

    def prune(self, *, older_than: float | None = None, dry_run: bool = False) -> list[Freed]:
        """Free caches and nameless models, and the jobs that ended `older_than` days ago, if given."""
        from ..tidying import prune

        days = arguments.optional(arguments.real, "older_than", older_than)
        with home_files(self._home):
            return prune(self._home, self._ledger, self._broker(), days, dry_run)
