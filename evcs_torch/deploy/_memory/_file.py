"""The state file: one SQLite database, which docs/reference/folders.md describes."""

import hashlib
import secrets
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from filelock import FileLock, Timeout
from pydantic import TypeAdapter, ValidationError

from evcs_torch._errors import InputError
from evcs_torch._protect import protect
from evcs_torch.data._habits._own import REMEMBERED_STAYS
from evcs_torch.deploy._memory._readings import Readings
from evcs_torch.deploy._memory._records import Call
from evcs_torch.deploy._past_stays import ARRIVAL, DEPARTURE, STAY_COLUMNS

FORMAT = 1
SERIES = ("prices", "day_ahead", "load", "solar")
COUNTER = "drawn"  # one more series, which counts the chargers' and the battery's kWh
DRIVER_DAYS = 180  # for which a driver is kept after the last stay
# Habits pass over stays that hold no whole slot, so more are kept than they read.
KEPT_STAYS = REMEMBERED_STAYS + REMEMBERED_STAYS // 2
_APPLICATION_ID = int.from_bytes(b"EVCS")
_TABLES = (
    "CREATE TABLE secret (key BLOB NOT NULL)",
    "CREATE TABLE calls (number INTEGER PRIMARY KEY, content TEXT NOT NULL)",
    "CREATE TABLE readings (series TEXT, time_us INTEGER, value REAL,"
    " PRIMARY KEY (series, time_us)) WITHOUT ROWID",
    "CREATE TABLE drivers (driver TEXT PRIMARY KEY, last_us INTEGER NOT NULL, stays BLOB NOT NULL)",
    "CREATE INDEX drivers_by_age ON drivers (last_us)",
)
_SETTINGS = (
    "journal_mode = WAL",
    "synchronous = FULL",  # a commit is on disk before the answer leaves
    "secure_delete = ON",  # what is deleted is overwritten
    "wal_autocheckpoint = 250",  # pages, which is 1 MB
    "journal_size_limit = 2000000",
)
_WAIT_SECONDS = 10  # for another process's transaction
_LOCK_SECONDS = 1  # for a service that is just stopping
_KEY_BYTES, _HASH_BYTES = 32, 16
_OWNER_ONLY = 0o600
_CALL = TypeAdapter(Call)
_STORED_FLOAT = "<f8"


class StateFileError(OSError):
    """The file cannot be read or written. That is no fault of the caller's request."""


class StateFile:
    """Use it within `transaction`. What it has read stays in memory until another process writes.

    Args:
        create: Whether to make the file if there is none.
    """

    def __init__(self, path: str | Path, create: bool = True) -> None:
        self.path = Path(path).expanduser()
        if self.path.is_dir():
            raise InputError(f"{self.path} is a folder; give the name of a state file.")
        if not self.path.exists():
            if not create:
                raise InputError(f"There is no state file {self.path}.")
            protect(self.path)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch(_OWNER_ONLY)
        self._version: int | None = None
        self._series: dict[str, Readings] = {}
        self._calls: list[Call] | None = None
        with self._named_errors():
            self._database = sqlite3.connect(
                self.path, _WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
        try:
            self._open()
        except BaseException:
            self._database.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def _open(self) -> None:
        """Check whose file it is before anything in it changes."""
        with self._named_errors():
            is_new = self._is_new()
            for setting in _SETTINGS:
                self._database.execute(f"PRAGMA {setting}")
        with self.transaction():
            if is_new and self._is_new():  # another process may have been quicker
                for statement in _TABLES:
                    self._database.execute(statement)
                key = secrets.token_bytes(_KEY_BYTES)
                self._database.execute("INSERT INTO secret VALUES (?)", (key,))
                self._database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                self._database.execute(f"PRAGMA user_version = {FORMAT}")
            if (fault := self._pragma("quick_check(1)")) != "ok":
                raise sqlite3.DatabaseError(fault)
            (key,) = self._database.execute("SELECT max(key) FROM secret").fetchone()
            if not isinstance(key, bytes) or len(key) != _KEY_BYTES:
                raise sqlite3.DatabaseError("its key is missing")
            self._keyed = hashlib.blake2b(digest_size=_HASH_BYTES, key=key)
            self.calls()

    def _is_new(self) -> bool:
        """Refuse any file but an empty one and a state file that this release can read."""
        if not self._database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return True
        if self._pragma("application_id") != _APPLICATION_ID:
            raise InputError(f"{self.path} is another program's database, and not a state file.")
        if (found := self._pragma("user_version")) != FORMAT:
            raise InputError(
                f"{self.path} is a state file of format {found}, and this release reads format "
                f"{FORMAT}. Upgrade evcs-torch."
            )
        return False

    def _pragma(self, name: str) -> int | str:
        return self._database.execute(f"PRAGMA {name}").fetchone()[0]

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise StateFileError(f"Cannot use the state file {self.path}: {error}.") from None
        except sqlite3.DatabaseError as error:
            raise StateFileError(
                f"{self.path} is damaged, or is not a state file: {error}."
            ) from None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that is written within it reaches the disk together, or none of it does."""
        with self._named_errors():
            self._database.execute("BEGIN IMMEDIATE")
            version = int(self._pragma("data_version"))  # only other processes change it
            if version != self._version:
                self._version, self._series, self._calls = version, {}, None
            before = dict(self._series), self._calls
            try:
                yield
                self._database.execute("COMMIT")
            except BaseException:
                self._series, self._calls = before
                self._database.rollback()
                raise

    def hash_of(self, content: object) -> str:
        """A hash that differs from file to file, so that it cannot be looked up in a table."""
        digest = self._keyed.copy()
        if not isinstance(content, bytes):
            content = str(content).encode(errors="surrogatepass")
        digest.update(content)
        return digest.hexdigest()

    @property
    def size_bytes(self) -> int:
        """With that of its write-ahead log."""
        paths = self.path, self.path.with_name(f"{self.path.name}-wal")
        return sum(path.stat().st_size for path in paths if path.exists())

    def calls(self) -> list[Call]:
        """The newest call and the one before it, if there are any, with the newest last."""
        if self._calls is None:
            rows = self._database.execute("SELECT content FROM calls ORDER BY number")
            try:
                self._calls = [_CALL.validate_json(content) for (content,) in rows]
            except ValidationError:
                raise sqlite3.DatabaseError("its newest call cannot be read") from None
        return self._calls

    def add_call(self, call: Call) -> None:
        self._calls = [*self.calls()[-1:], call]
        statement = "INSERT INTO calls (content) VALUES (?)"
        number = self._database.execute(statement, (_CALL.dump_json(call).decode(),)).lastrowid
        self._database.execute("DELETE FROM calls WHERE number < ? - 1", (number,))

    def newest_us(self) -> int | None:
        """The time of the newest reading or finished stay, or None if there is neither."""
        times = "SELECT time_us FROM readings UNION ALL SELECT last_us FROM drivers"
        return self._database.execute(f"SELECT max(time_us) FROM ({times})").fetchone()[0]

    def series(self, name: str) -> Readings:
        if name not in self._series:
            statement = "SELECT time_us, value FROM readings WHERE series = ? ORDER BY time_us"
            rows = self._database.execute(statement, (name,)).fetchall()
            stamps_us = np.array([stamp_us for stamp_us, _ in rows], np.int64)
            self._series[name] = Readings(stamps_us, np.array([kw for _, kw in rows], float))
        return self._series[name]

    def set_series(self, name: str, new: Readings) -> None:
        """Only the rows from the first difference on are written."""
        old, execute = self.series(name), self._database.execute
        if dropped := len(old.before(new.stamps_us[0]).stamps_us) if len(new.stamps_us) else 0:
            statement = "DELETE FROM readings WHERE series = ? AND time_us < ?"
            execute(statement, (name, int(new.stamps_us[0])))
            old = old.take(slice(dropped, None))
        same = old.agreeing(new)
        if same < len(old.stamps_us):
            statement = "DELETE FROM readings WHERE series = ? AND time_us >= ?"
            execute(statement, (name, int(old.stamps_us[same])))
        rows = zip(new.stamps_us[same:].tolist(), new.values[same:].tolist(), strict=True)
        statement = "INSERT INTO readings VALUES (?, ?, ?)"  # SQLite stores a NaN as NULL
        self._database.executemany(statement, ((name, *row) for row in rows))
        self._series[name] = new

    def stays_of(self, drivers: Iterable[str]) -> dict[str, np.ndarray]:
        """The finished stays of each of these hashes, as `_past_stays.py` lays them out."""
        stays = {}
        for driver in drivers:
            statement = "SELECT stays FROM drivers WHERE driver = ?"
            (content,) = self._database.execute(statement, (driver,)).fetchone() or (b"",)
            stays[driver] = np.frombuffer(content, _STORED_FLOAT).reshape(-1, STAY_COLUMNS)
        return stays

    def add_stays(self, new: Mapping[str, np.ndarray]) -> None:
        """Add to each driver's stays. A new one replaces any that has the same arrival."""
        for driver, old in self.stays_of(new).items():
            rows = np.concatenate([new[driver], old])
            rows = rows[np.unique(rows[:, ARRIVAL], return_index=True)[1]][-KEPT_STAYS:]
            row = driver, int(rows[:, DEPARTURE].max()), rows.astype(_STORED_FLOAT).tobytes()
            self._database.execute("INSERT OR REPLACE INTO drivers VALUES (?, ?, ?)", row)

    def drop_drivers(self, before_us: int) -> None:
        """Drop those whose last stay ended before then."""
        self._database.execute("DELETE FROM drivers WHERE last_us < ?", (before_us,))

    def driver_count(self) -> int:
        return self._database.execute("SELECT count(*) FROM drivers").fetchone()[0]

    def forget(self, driver: str) -> int:
        """Erase a driver's stays, and return their number. It makes its own transaction."""
        hashed = self.hash_of(driver)
        with self.transaction():
            count = len(self.stays_of([hashed])[hashed])
            self._database.execute("DELETE FROM drivers WHERE driver = ?", (hashed,))
            calls, self._calls = self.calls(), []
            self._database.execute("DELETE FROM calls")
            for call in calls:
                self.add_call(_without_driver(call, hashed))
        with self._named_errors():  # the write-ahead log still has the pages as they were
            if self._pragma("wal_checkpoint(TRUNCATE)"):
                raise sqlite3.OperationalError("another program is reading it, so ask again")
        return count


@contextmanager
def served_file(path: Path) -> Iterator[StateFile]:
    """Open a state file for one service only. A second would take the first's profiles as sent."""
    with StateFile(path) as file:
        lock = FileLock(f"{file.path.resolve()}.lock")
        try:
            lock.acquire(timeout=_LOCK_SECONDS)
        except Timeout:
            raise InputError(f"Another service is using {file.path}.") from None
        try:
            yield file
        finally:
            lock.release()


def _without_driver(call: Call, driver: str) -> Call:
    stays = {
        name: replace(stay, driver=None, is_forgotten=True) if stay.driver == driver else stay
        for name, stay in call.stays.items()
    }
    return replace(call, stays=stays)
