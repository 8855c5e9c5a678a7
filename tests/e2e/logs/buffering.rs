//! Output that a program would keep in its buffer: Python, Ruby, and any program under `tty`.

use crate::harness::{Sandbox, is_root_or_skip, numbered_lines};

/// Starts each of `launches` as an app, and waits for the line that it prints before it sleeps.
fn assert_each_logs_hello(pmr: &Sandbox, launches: &[&str]) {
    for (index, launch) in launches.iter().enumerate() {
        pmr.ok(&format!("start --name app{index} --settle-time 0 {launch}"));
        pmr.wait_for_exact_log(&format!("app{index}-out.log"), "hello\n");
    }
}

#[test]
fn python_does_not_buffer_however_it_is_launched() {
    let pmr = Sandbox::new();
    pmr.write_file("app.py", "import time\nprint('hello')\ntime.sleep(3600)\n");
    pmr.write_script("wrapper", "python3 app.py");
    pmr.sh("{ echo \"#!$(command -v python3) -sE\"; cat app.py; } > tool && chmod +x tool");
    assert_each_logs_hello(
        &pmr,
        &["'python3 app.py'", "./wrapper", "/usr/bin/env -- python3 app.py", "./tool"],
    );
}

#[test]
fn the_users_own_variables_are_kept() {
    let pmr = Sandbox::new();
    pmr.sh("PYTHONUNBUFFERED= RUBYOPT=-W0 pmr start idle.sh --settle-time 0");
    let env = pmr.slot().worker_env();
    assert_eq!(env["PYTHONUNBUFFERED"], "");
    assert!(env["RUBYOPT"].ends_with(".rb -W0"), "{}", env["RUBYOPT"]);
}

#[test]
#[ignore = "second tier"]
fn ruby_does_not_buffer_however_it_is_launched() {
    for home_name in ["plain", "with space"] {
        let mut pmr = Sandbox::unprivileged();
        pmr.set_env("PMR_HOME", pmr.absolute_path(home_name));
        pmr.set_env("RUBYOPT", "W0");
        pmr.write_file("app.rb", "puts 'hello' if $VERBOSE.nil?\nsleep\n");
        pmr.write_file("Gemfile", "");
        pmr.write_script("wrapper", "ruby app.rb");
        assert_each_logs_hello(&pmr, &["app.rb", "./wrapper", "'bundle exec ruby app.rb'"]);
    }
}

#[test]
fn a_program_on_a_tty_logs_each_line_at_once_under_every_daemon() {
    let pmr = Sandbox::unprivileged();
    // sed buffers its standard output, unless that is a terminal.
    pmr.write_script("app", "echo started > /dev/stderr; exec sed s/^/got-/");
    pmr.ok("start ./app --tty --settle-time 0");
    let worker = pmr.slot().process;
    crate::harness::assert_has_line(&pmr.ok("describe app").stdout, &[" tty ", " on "]);

    pmr.ok("send app one");
    pmr.wait_for_exact_log("app-out.log", "got-one\n");
    pmr.kill_daemon();
    pmr.ok("send app two");
    pmr.wait_for_exact_log("app-out.log", "got-one\ngot-two\n");
    pmr.ok("update");
    pmr.sh("echo three | pmr attach app");
    pmr.wait_for_exact_log("app-out.log", "got-one\ngot-two\ngot-three\n");

    assert_eq!(pmr.log("app-error.log"), "started\n");
    assert_eq!(pmr.slot().process, worker);
}

#[test]
fn a_tty_changes_no_byte_and_loses_none_at_exit() {
    let pmr = Sandbox::new();
    pmr.write_script("app", r"test -t 1 && test -t 2 && seq 50000 && printf '\t\r\n\4\23end'");
    pmr.ok("start ./app --tty --no-autorestart --settle-time 1h");
    pmr.wait_for_exact_log("app-out.log", numbered_lines(1..=50_000) + "\t\r\n\x04\x13end");
}

#[test]
fn a_worker_of_another_user_can_open_its_tty() {
    if !is_root_or_skip() {
        return;
    }
    let pmr = Sandbox::new();
    pmr.write_script("app", "echo hello > /dev/stdout; exec sleep 3600");
    assert_each_logs_hello(&pmr, &["./app --tty --user nobody"]);
}
