//! Builds each kind of package, installs it in a scratch folder, and runs the installed binary.

use super::completion::assert_completes;
use crate::harness::{
    LoadGenerator, NOBODY, Process, SampleServer, Sandbox, assert_contains, assert_has_line,
    is_root_or_skip, responding_workers,
};

const BUILD_SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/build");

/// Builds a package of the binary under test, and sets `$PACKAGE` to the package's path.
///
/// From then on, the `pmr` on the PATH is a link to `PREFIX/bin/pmr`, which the test must install.
fn sandbox_with_package(format: &str, prefix: &str) -> Sandbox {
    let mut pmr = Sandbox::new();
    pmr.set_env("BUILD", BUILD_SCRIPT);

    // The binary is stripped, because compressing its debug symbols would take most of the time.
    let build = format!(r#"strip -o pmr ../bin/pmr && "$BUILD" --binary pmr --out out {format}"#);
    let package = pmr.sh(&build).stdout;
    pmr.set_env("PACKAGE", package.trim_end());

    pmr.sh(&format!("rm pmr && ln -sf ../apps/{prefix}/bin/pmr ../bin/pmr"));
    pmr
}

#[track_caller]
fn assert_runs_and_reloads_a_cluster(pmr: &Sandbox, binary: &str) {
    pmr.start_server(&SampleServer::NODE_CLUSTER.cluster_args(2));
    assert_eq!(pmr.daemon().binary().unwrap(), pmr.folder().join(binary));

    let old_workers = responding_workers(pmr.address, 2);
    let load = LoadGenerator::start(pmr.address);
    pmr.ok("reload");
    load.assert_none_failed();
    assert!(responding_workers(pmr.address, 2).is_disjoint(&old_workers));
}

#[test]
#[ignore = "second tier"]
fn the_deb_installs_a_working_binary_with_its_unit_man_pages_and_completion() {
    let pmr = sandbox_with_package("deb", "root/usr");
    let control = pmr.sh(r#"dpkg-deb --field "$PACKAGE""#).stdout;
    assert_contains(&control, concat!("\nVersion: ", env!("CARGO_PKG_VERSION"), "\n"));
    assert_contains(&control, "\nDepends: libc6 (>= 2.");
    let contents = pmr.sh(r#"dpkg-deb --contents "$PACKAGE""#).stdout;
    for file in ["lib/systemd/system/pmr@.service", "share/man/man1/pmr-start.1.gz"] {
        assert_has_line(&contents, &["-rw-r--r-- root/root", &format!("./usr/{file}")]);
    }

    pmr.sh(r#"dpkg-deb --extract "$PACKAGE" root"#);
    assert_runs_and_reloads_a_cluster(&pmr, "root/usr/bin/pmr");
    for (shell, setup) in [
        ("bash", "source root/usr/share/bash-completion/completions/pmr"),
        (
            "zsh",
            "fpath+=($PWD/root/usr/share/zsh/vendor-completions); autoload compinit; compinit -uD",
        ),
        ("fish", "set fish_complete_path root/usr/share/fish/vendor_completions.d"),
    ] {
        assert_completes(&pmr, shell, setup, &[("pmr stop se", "[pmr][stop][server]")]);
    }
}

#[test]
#[ignore = "second tier"]
fn upgrading_the_deb_restarts_no_worker_and_never_fails() {
    if !is_root_or_skip() {
        return;
    }

    let pmr = sandbox_with_package("deb", "root/usr");
    let unpack = || {
        pmr.sh(r#"dpkg-deb --raw-extract "$PACKAGE" new && cp -a --remove-destination new/. root && rm -r new"#)
    };
    let configure = || pmr.sh("DPKG_ROOT=$PWD/root root/DEBIAN/postinst configure 0.0.1");
    let run_as_nobody = |args: &str| {
        let user = format!("setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups");
        pmr.sh(&format!("PMR_HOME='their home' {user} pmr {args}"))
    };

    unpack();
    pmr.sh(&format!("install -d -o {NOBODY} 'their home'"));
    pmr.start_server(&SampleServer::INTERCEPT.cluster_args(2));
    run_as_nobody("start idle.sh");
    let workers = || (pmr.workers(), run_as_nobody("pid").stdout);
    let before = workers();
    let load = LoadGenerator::start(pmr.address);

    unpack();
    configure();
    let nobodys_daemon = Process::from_json(&run_as_nobody("ping --json").json()["pid"]);
    for daemon in [pmr.daemon(), nobodys_daemon] {
        let keeper = daemon.parent().unwrap();
        for process in [daemon, keeper] {
            assert_eq!(process.binary().unwrap(), pmr.folder().join("root/usr/bin/pmr"));
        }
    }
    assert_eq!(workers(), before);

    pmr.sh("rm root/usr/bin/pmr && install /bin/false root/usr/bin/pmr");
    assert_has_line(&configure().stderr, &["their home", "stays on the old version"]);
    unpack();
    assert_eq!(workers(), before);
    load.assert_none_failed();
}

#[test]
fn the_tarball_installs_a_working_binary_and_man_pages() {
    let pmr = sandbox_with_package("tar", "local");
    pmr.sh(r#"mkdir local && tar -xf "$PACKAGE" -C local --strip-components 1"#);
    assert_contains(&pmr.read("local/share/man/man1/pmr.1"), ".TH pmr 1");
    assert_runs_and_reloads_a_cluster(&pmr, "local/bin/pmr");
}

#[test]
fn the_npm_package_installs_a_working_native_binary() {
    let pmr = sandbox_with_package("npm", "node");
    pmr.sh(r#"npm install --global --prefix node --offline --ignore-scripts "$PACKAGE""#);

    let binary = pmr.folder().join("node/bin/pmr").canonicalize().unwrap();
    assert!(pmr.read_bytes(&binary).starts_with(b"\x7fELF"));
    assert_runs_and_reloads_a_cluster(&pmr, binary.to_str().unwrap());
    assert_contains(&pmr.ok("startup --print").stdout, "/home/bin/pmr daemon --restore\n");
}
