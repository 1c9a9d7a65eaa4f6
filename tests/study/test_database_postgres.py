"""A real PostgreSQL server. Each test works in a schema of its own, and drops it."""

import os
import secrets

import optuna
import pytest
import sqlalchemy as sql
from pandas.testing import assert_frame_equal

from autotune import InputError, tune
from autotune.api.studies import list_studies, load_study, load_trial, run_study
from autotune.study.store.address import Address
from tests.study.support import IMC, figures, invoke, saved, start, sweep, until

SERVER = os.environ.get("AUTOTUNE_TEST_POSTGRES")
pytestmark = pytest.mark.skipif(not SERVER, reason="set AUTOTUNE_TEST_POSTGRES to a PostgreSQL URL")


def execute(url, statement):
    engine = sql.create_engine(Address.parse(url).url)
    with engine.begin() as connection:
        answer = connection.execute(sql.text(statement))
        found = answer.all() if answer.returns_rows else None
    engine.dispose()
    return found


@pytest.fixture
def db():
    schema = f"test_{secrets.token_hex(6)}"
    execute(SERVER, f"CREATE SCHEMA {schema}")
    url = sql.make_url(SERVER).update_query_dict({"options": f"-csearch_path={schema}"})
    yield url.render_as_string(hide_password=False)
    execute(SERVER, f"DROP SCHEMA {schema} CASCADE")


def test_runs_and_studies_are_stored_without_the_password(db, tmp_path):
    result = tune(IMC, db=db)
    assert load_trial("run-1", db).to_dict() == result.to_dict()
    file = saved(tmp_path / "s.toml", sweep([-1, 2, 3], title="é ' \" %s :x"))
    said = invoke("study", "run", file, "--db", db).output + invoke("study", "show", "t", "--db", db).output
    assert "3 of 3 trials" in said and "unknown study" in said
    storage = optuna.storages.RDBStorage(Address.parse(db).url.render_as_string(hide_password=False))
    assert optuna.load_study(study_name="s", storage=storage).best_params == {"method.lambda": 2}
    storage.engine.dispose()
    for owner in ("study_user", "study_system", "trial_user", "trial_system"):
        said += str(execute(db, f"SELECT * FROM {owner}_attributes"))
    url = sql.make_url(db)
    assert not url.password or url.password == url.username or url.password not in said


def test_commands_start_together_and_a_killed_one_resumes(db, tmp_path):
    study = sweep(list(range(1, 25)))
    file, loop = saved(tmp_path / "s.toml", study), saved(tmp_path / "loop.toml", IMC)
    others = [start("tune", loop, "--db", db) for _ in range(2)]
    with start("study", "run", file, "--db", db) as process:
        until(lambda: list_studies(db).query("name == 's'")["trials"].sum() >= 2)
        process.kill()
    assert not load_study("s", db).finished
    assert_frame_equal(figures(run_study(file, db=db)), figures(run_study(study)))
    assert sorted(other.communicate()[1].split()[-1] for other in others) == ["run-1.", "run-2."]


def test_trouble_is_named(db):
    run_study(sweep([2]), db=db)
    read_only = db.replace("options=", "options=-cdefault_transaction_read_only%3Don+")
    assert "is read-only" in tune(IMC, db=read_only).warnings[-1]
    assert load_study("study", read_only).finished
    execute(db, "UPDATE autotune_format SET format = 2")
    with pytest.raises(InputError, match="newer than this release"):
        run_study(sweep([2]), db=db, name="other")
    wrong = sql.make_url(db).set(username="nobody_at_all", password="s3cret")
    with pytest.raises(InputError, match="cannot be used") as caught:
        list_studies(wrong.render_as_string(hide_password=False))
    assert "s3cret" not in str(caught.value)
