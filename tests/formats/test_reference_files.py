"""The real files of the reference data sets, with the values that their README gives."""

import numpy as np
import pytest
from support import DATA, needs_data, needs_proc, peak_mebibytes

import blockmvn as bm

pytestmark = needs_data

LOGDETS = {
    "cosmology/BAO_consensus_covtot_dM_Hz.txt": 24.16656050,
    "cosmology/base_TTTEEE_lowE_lowl_plikHM.covmat": -136.0115945,
    "cosmology/des_sv_ngmix_3z.fits": -1911.052108,
    "cosmology/desi_gaussian_bao_ALL_GCcomb_cov.txt": -37.00778138,
    "cosmology/sys_DS17f.txt": -414.5820561,
    "cosmology/union3_mag_covmat.txt": -149.1385653,
    "finance/cov_matrix.csv": -494.0313408,
    "formats/R-Thurstone.txt": -5.197605812,
    "formats/S-Wheaton.txt": 15.62060903,
    "formats/UCL_OPM_OTP_cov.mat": -4898.868878,
    "formats/bom_header_only.csv": -55.10147039,
    "formats/cmb_momentum_covariance.h5": 2335.602989,
    "formats/covariance_matrix.xlsx": -223.1237073,
    "formats/gaslaw_err_corr.nc": -17.36042821,
    "formats/lower_blank_upper.csv": -6.838608501,
    "formats/lower_quoted_blank_upper.csv": -55.30892288,
    "formats/r_write_csv.csv": -13.98662137,
    "formats/r_write_csv2_decimal_comma.csv": -2.886982363,
    "formats/r_write_csv_crlf.csv": -11.29577667,
    "formats/r_write_table_tab.txt": -3.695391026,
    "mtx/1138_bus.mtx": 4240.821185,
    "mtx/mhd1280b.mtx": -7960.333714,
    "mtx/bcsstk01.mtx": 818.9775299,
    "mtx/bcsstk02.mtx": 499.4682358,
    "mtx/bcsstk13.mtx.gz": 38330.04462,
}
OPTIONS = {
    "formats/R-Thurstone.txt": {"diagonal": "unit"},
    "formats/cmb_momentum_covariance.h5": {"name": "cov_01"},
}


@pytest.mark.parametrize("file", LOGDETS)
def test_log_determinants(file):
    assert bm.cholesky(bm.open(DATA / file, **OPTIONS.get(file, {}))).logdet == pytest.approx(
        LOGDETS[file], rel=1e-9
    )


@pytest.mark.parametrize(
    ("file", "largest"),
    [
        ("genetics/ig_genotypes.grm.bin", 9.47588),
        ("genetics/m20.rel.bin", 2.87013),
        ("genetics/mouse100.cXX.txt", 1.98347),
        ("genetics/DDB1.top100.sig.SNPs.ld", 63.9779),
        ("formats/Rocky_Mountain_Region_CORR.mat", 22.5162),
    ],
)
def test_largest_eigenvalues(file, largest):
    assert np.linalg.eigvalsh(bm.open(DATA / file)[:].astype(float))[-1] == pytest.approx(
        largest, rel=5e-6
    )


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("formats/R-Thurstone.txt", "may lack its diagonal"),
        ("cosmology/meerklass_covariance.npz", '"cov".*"corr"'),
        ("formats/cmb_momentum_covariance.h5", "cov_01"),
        ("formats/pandas_non_ascii.csv", "Internações por doenças de veiculação hídrica"),
        ("formats/lower_significance_stars.csv", "stars"),
        ("cosmology/union3_mu_mat.fits", "not symmetric"),
        ("finance/port1.txt", "line 2"),
        ("genetics/ig_genotypes.grm.N.bin", "not a covariance"),
    ],
)
def test_files_that_call_for_a_message(file, message):
    with pytest.raises(bm.BlockMVNError, match=message):
        bm.cholesky(DATA / file)


def test_the_covariance_of_the_complete_housing_rows():
    table = bm.open(DATA / "geo/california_housing.csv", columns=range(9))
    assert bm.cholesky(bm.covariance(table, missing="drop")).logdet == pytest.approx(
        75.17225919, abs=1e-7
    )


@needs_proc
def test_a_large_sparse_matrix_goes_to_samples_within_its_memory():
    assert (
        peak_mebibytes("simulate -n 100 -o x.zarr --memory 512MiB", DATA / "mtx/bcsstk25.mtx.gz")
        < 512
    )
    assert bm.open("x.zarr").attrs["logdet"] == pytest.approx(306933.7038, abs=1e-4)
