"""The values that sbws 1.9.0 has where its ini file is silent. Other keys may refer to any of them."""

DEFAULTS = {
    "paths": {
        "sbws_home": "~/.sbws",
        "datadir": "${sbws_home}/datadir",
        "v3bw_dname": "${sbws_home}/v3bw",
        "v3bw_fname": "${v3bw_dname}/{}.v3bw",
        "state_fname": "${sbws_home}/state.dat",
        "log_dname": "${sbws_home}/log",
    },
    "destinations": {"usability_test_interval": "300"},
    "general": {
        "data_period": "5",
        **dict.fromkeys(("http_timeout", "circuit_timeout"), "60"),
        **dict.fromkeys(("reset_bw_ipv4_changes", "reset_bw_ipv6_changes"), "off"),
    },
    "scanner": {
        "nickname": "IDidntEditTheSBWSConfig",
        "country": "AA",
        "dirauth_nickname": "dirauth_nickname",
        "measurement_threads": "3",
        "num_rtts": "0",
        "num_downloads": "5",
        "download_toofast": "1",
        "download_min": "5",
        "download_target": "6",
        "download_max": "10",
        "initial_read_request": "16384",
        "min_download_size": "1",
        "max_download_size": str(2**30),
    },
    "tor": {
        "datadir": "${paths:sbws_home}/tor",
        "run_dpath": "${datadir}",
        "control_socket": "${run_dpath}/control",
        "pid": "${run_dpath}/tor.pid",
        "log": "${datadir}/log",
        **dict.fromkeys(("external_control_port", "extra_lines"), ""),
    },
    "cleanup": {
        "data_files_compress_after_days": "29",
        "data_files_delete_after_days": "57",
        "v3bw_files_compress_after_days": "1",
        "v3bw_files_delete_after_days": "7",
    },
    "relayprioritizer": {"measure_authorities": "off", "fraction_relays": "0.05", "min_relays": "50"},
}
PLACEHOLDERS = {("scanner", "country"), ("scanner", "dirauth_nickname"), ("cleanup", "data_files_delete_after_days")}
"""Their defaults only show that nobody has set them. Our log must last longer than sbws's results."""
SYSTEM_HOME = "/var/lib/sbws"
