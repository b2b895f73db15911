import pytest

from ububu_dist.errors import InputError
from ububu_dist.job.file import job_from_options, load_job

GAUSSIAN = '[model]\nkind = "gaussian"\ndimension = 2\n'


@pytest.fixture
def job(tmp_path):
    def write(content):
        (tmp_path / "job.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "job.toml"

    return write


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GAUSSIAN + "[estimator]\nchanis = 4", 'unknown key "estimator.chanis". Did you mean "chains"'),
        (GAUSSIAN + "[estimater]\nchains = 4", 'Did you mean "estimator"'),
        (GAUSSIAN + "chains = 4", r"belongs under \[estimator\]"),
        (GAUSSIAN + "seed = 4", "above the first section"),
        (GAUSSIAN + "[estimator]\nchains = 0", "estimator.chains = 0: .* 1"),
        (GAUSSIAN + "[estimator]\nchains = true", "estimator.chains takes a number"),
        (GAUSSIAN + "[estimator]\nstep_size = nan", "estimator.step_size"),
        (GAUSSIAN + "[estimator]\nlevel_decay = 16", "between 2"),
        ('[model]\nkind = "gausian"', 'Did you mean "gaussian"'),
        ('[model]\nkind = "gaussian"', "model.dimension is missing"),
        ('[model]\nkind = "gaussian"\ndimensions = 2', 'Did you mean "dimension"'),
        ("[model]\nkind = [1]", "model.kind"),
        ("[model]\ndimension = 2", "model.kind is missing"),
        ("model = 3", "must be a section"),
        ("", r"no \[model\] section"),
        ("[model]\nkind = gaussian", "not valid TOML.*line 2"),
        ('[model]\nkind = "logistic"\ndata = "absent.csv"\nresponse = "y"', "absent.csv"),
        pytest.param("#" * (2 << 20), "too large", id="huge"),
        pytest.param("a = " + "[" * 100_000, "not valid TOML", id="nested"),
    ],
)
def test_bad_jobs_name_the_place_and_the_cause(job, text, message):
    with pytest.raises(InputError, match=message):
        load_job(job(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor_loads(job, encoding):
    assert load_job(job(GAUSSIAN.replace("\n", "\r\n").encode(encoding))).model.dimension == 2


def test_overrides_are_toml_values_or_bare_text(job, tmp_path):
    (tmp_path / "d.csv").touch()
    path = job('[model]\nkind = "logistic"\ndata = "d.csv"\nresponse = "y"\n[estimator]\ntarget_ess = 1e5')
    overrides = ["estimator.replicates=4", "estimator.dtype=float64", "model.response=2024", "seed = 3"]
    loaded = load_job(path, [*overrides, 'model.features=["a=b"]'], workers=2)
    assert (loaded.estimator.replicates, loaded.estimator.target_ess) == (4, None)
    assert (loaded.estimator.dtype, loaded.seed, loaded.resources.workers) == ("float64", 3, 2)
    assert (loaded.model.response, loaded.model.features) == ("2024", ["a=b"])
    assert loaded.model.data == str(tmp_path / "d.csv")


@pytest.mark.parametrize("override", ["chains", "=3", "model.kind.x=1", "estimator.chains=", "chains=4"])
def test_bad_overrides_are_refused(job, override):
    with pytest.raises(InputError):
        load_job(job(GAUSSIAN), [override])


def test_bad_keyword_options_are_refused():
    with pytest.raises(InputError, match='Did you mean "workers"'):
        job_from_options(worker=2)
    with pytest.raises(InputError, match="Keep one"):
        job_from_options(replicates=4, target_ess=1e4)


def test_a_no_break_space_is_a_space_except_within_quotes(job):
    text = GAUSSIAN + "[start]  # it's here\n'a\u00a0b' = 1.0\n"
    assert load_job(job(text.replace(" ", "\u00a0"))) == load_job(job(text))
    assert list(load_job(job(text)).start) == ["a\u00a0b"]
