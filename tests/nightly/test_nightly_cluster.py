"""A real Dask cluster on loopback. Its workers run in another folder, and so cannot open the models' paths."""

import json
from contextlib import suppress

import pytest
from front.driving import edit, start, wait_for, write_model
from nightly.asking import NO_SOLVER, nightly, rows, sql

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    scratch = str(tmp_path_factory.mktemp("dask"))
    quiet = {"scheduler_kwargs": {"dashboard": False}, "local_directory": scratch}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **quiet) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_worker_killed_in_the_middle_costs_no_result(client, project):
    write_model(project / "models/added.toml", delta=0.05)
    write_model(project / "models/second.toml")
    workers = [psutil.Process(nanny.pid) for nanny in client.cluster.workers.values()]
    process = start(f"nightly models --json --scheduler {client.scheduler.address}", project)
    victim, [work] = wait_for(lambda: next(((w, c) for w in workers if (c := w.children())), None), "a busy worker")
    victim.kill()
    found = rows(json.loads(process.communicate()[0]))
    assert process.returncode == 1
    assert [(found[name]["verdict"], found[name]["reused"]) for name in ("added", "second")] == [
        ("not_opaque", False),
        ("opaque", False),
    ]
    with suppress(psutil.NoSuchProcess):
        assert work.status() == psutil.STATUS_ZOMBIE
    assert all(row["reused"] for row in nightly(project, prelude=NO_SOLVER)[1]["models"])


def test_a_false_verdict_from_a_worker_is_caught(client, project):
    [(text,)] = sql(project, "SELECT certificate FROM certificates WHERE role = 'opaque'")
    forged = json.dumps(json.loads(text) | {"delta": "1/20"})

    def go_wrong():
        from opacert import Result
        from opacert.nightly.steps import Packed
        from opacert.processes import parent

        def run_all(tasks, _):
            answer = Result(*tasks[0].arguments[:2], "opaque", "trust me")
            return [(0, parent.Outcome(Packed(answer, {"opaque": forged})))]

        parent.run_all = run_all

    client.wait_for_workers(2)
    client.run(go_wrong)
    edit(project / "models/rooms.toml", "delta = 1", "delta = 0.05")
    code, answer = nightly(project, f"--scheduler {client.scheduler.address}")
    assert code == 3 and "rejected the certificate from the cluster" in rows(answer)["rooms"]["reason"]
    assert sql(project, "SELECT certificate FROM certificates WHERE role = 'opaque'") == [(text,)]
