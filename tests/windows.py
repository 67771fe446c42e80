"""The tests that ask for what Windows does not have."""

import sys

import pytest

POSIX = {
    "a name that Windows forbids": (
        "test_odd_local_names[r*]",
        "test_odd_local_names[r?]",
        "test_odd_local_names[r:",
        "test_a_file_url_has_no_query_or_fragment",
    ),
    "a symbolic link": (
        "test_ids_are_found_beside_a_link",
        "test_outputs_never_replace_what_is_not_theirs",
        "test_the_file_behind_a_lazy_input_is_not_replaced_but_another_is[s.zarr-linked]",
    ),
    "replacing an open file": (
        "test_an_old_output_that_is_merely_open_or_named_alike_is_replaced",
        "test_a_file_that_changes_during_a_run_gives_no_silent_result[sigma.npy",
    ),
    "HDF5's advisory lock": ("test_a_netcdf_file_that_is_open_for_writing",),
    "a filter that netCDF4's wheel lacks": ("zstd.nc",),
    "a BLAS that breaks exact ties alike in tiles of any size": (
        "test_memory_does_not_change_the_samples_of_a_singular_matrix[ties]",
    ),
    "a signal": ("test_sigterm_ends_a_run", "test_ctrl_c_leaves_the_cluster_clean"),
    "a slash in a message": (
        "test_a_wrong_description_names_its_place[sum = [{identity = 2}, {file",
    ),
}


def pytest_collection_modifyitems(items):
    lacking = POSIX if sys.platform == "win32" else {}
    for item in items:
        for reason, names in lacking.items():
            if any(name in item.name for name in names):
                item.add_marker(pytest.mark.skip(reason=f"needs {reason}"))
