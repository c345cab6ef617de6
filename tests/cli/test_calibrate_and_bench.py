import json
import re

import numpy as np
import pandas as pd

from commands import printed, run
from small_models import rows, saved


def test_calibrate_prints_its_table_draws_it_and_is_used_by_bench(tmp_path):
    path, samples = saved(tmp_path), tmp_path / "rows.csv"
    np.savetxt(samples, rows(600), delimiter=",")
    refused = run("calibrate", path, samples)
    assert (refused.returncode, "Traceback" in refused.stderr) == (1, False)
    assert "needs 4,842 different samples" in refused.stderr
    assert "or accept risk 0.01" in refused.stderr

    done = run("calibrate", path, samples, "--risk", 0.02, "--plot", tmp_path / "plot.png")
    assert done.returncode == 0, done.stderr
    assert all(words in done.stdout for words in ("600 samples", "settled", "time saved"))
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")

    lines = {
        line["name"]: line
        for line in json.loads(run("bench", path, samples, "--seconds", 0.01, "--json").stdout)["lines"]
    }
    assert list(lines) == ["onnxruntime", "resolution 1", "resolution 2", "every resolution", "exact alone", "settled"]
    assert lines["resolution 1"]["largest_error"] > lines["resolution 2"]["largest_error"] > 0
    assert lines["settled"]["same_decision"] > lines["resolution 1"]["same_decision"]


def test_bench_without_a_file_says_that_its_rows_are_random(models):
    done = run("bench", models / "digits.onnx", "--seconds", 0.01)
    assert "random rows (give a FILE" in done.stdout
    assert "resolution 1" in done.stdout


def test_calibrate_says_that_it_replaces_a_larger_calibration_and_shows_no_negative_saving(tmp_path, caplog):
    path = saved(tmp_path)
    for count in (600, 400):
        np.save(tmp_path / "rows.npy", rows(count))
        shown = printed("calibrate", path, tmp_path / "rows.npy", "--risk", 0.05, "--no-fit")
    assert "these 400 rows will replace a calibration on 600" in caplog.text
    assert "in place of a calibration on 600 samples" in shown
    assert not re.search(r"-\d+%", shown)
    assert shown.splitlines()[-1].startswith("Next: ")


def test_calibrate_stores_the_names_of_columns_that_are_read_in_several_batches(tmp_path):
    path, frame = saved(tmp_path), pd.DataFrame(rows(1100)).add_prefix("feature_")
    frame.to_parquet(tmp_path / "rows.parquet")
    printed("calibrate", path, tmp_path / "rows.parquet", "--risk", 0.05, "--no-fit")
    assert json.loads(printed("inspect", path, "--json"))["columns"] == list(frame)
