//! `pmr dev` on a terminal.

use std::fs::File;
use std::io::Write;

use nix::sys::signal::Signal;

use crate::harness::{
    Process, RunningCommand, Sandbox, assert_contains, assert_has_line, assert_not_contains,
    wait_until,
};

const CTRL_C: &str = "\x03";

/// A command that runs on a pseudo-terminal in the folder `site`. If the test fails, the terminal's
/// output is printed.
pub(super) struct DevTerminal {
    /// The script that owns the terminal. It prints the terminal's output, and finally `ended with`
    /// and the command's exit code.
    driver: RunningCommand,
    /// The FIFO from which the driver reads the keys to type.
    keys: File,
}

impl DevTerminal {
    pub(super) fn run(pmr: &Sandbox, command: &str) -> Self {
        pmr.sh("rm -f keys && mkfifo keys");
        // Opening a FIFO only for writing would block until it has a reader.
        let keys = File::options().read(true).write(true).open(pmr.folder().join("keys")).unwrap();
        let driver = pmr.spawn_shell(&format!(
            "cd site && exec python3 ../type-in-terminal.py ../keys {command}"
        ));
        Self { driver, keys }
    }

    fn screen(&self) -> String {
        self.driver.stdout()
    }

    /// Waits until the output contains `text`, and returns all of the output.
    #[track_caller]
    pub(super) fn wait_for(&self, text: &str) -> String {
        self.wait_for_n(text, 1)
    }

    /// Waits until the output contains `text` at least `times` times, and returns the output.
    #[track_caller]
    pub(super) fn wait_for_n(&self, text: &str, times: usize) -> String {
        wait_until(&format!("the screen has {times} of {text:?}"), || {
            let screen = self.screen();
            let found = screen.matches(text).count() >= times;
            assert!(found || !screen.contains("ended with"), "it has ended");
            found
        });
        self.screen()
    }

    pub(super) fn press(&self, keys: &str) {
        (&self.keys).write_all(keys.as_bytes()).unwrap();
    }

    /// Presses Ctrl-C, waits for the command to end, and returns all of the output.
    #[track_caller]
    pub(super) fn quit(self) -> String {
        self.press(CTRL_C);
        self.wait_for("ended with")
    }
}

impl Drop for DevTerminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the screen\n{}", self.screen());
        }
    }
}

fn sleep_processes(pmr: &Sandbox) -> Vec<Process> {
    pmr.processes().into_iter().filter(|process| process.read("comm") == "sleep\n").collect()
}

#[test]
fn dev_labels_and_colours_the_output_of_all_apps() {
    let pmr = Sandbox::new();
    pmr.write_file("site/talk.sh", "echo said $TIER; echo moaned >&2; exec sleep 600");
    pmr.write_file(
        "site/apps.yml",
        "- { name: front, script: talk.sh, env_qa: { TIER: one } }
- { name: back, script: talk.sh, env_qa: { TIER: two }, out_file: out.log, pid_file: back.pid }
- { name: unwanted, script: talk.sh }",
    );

    let terminal = DevTerminal::run(&pmr, "pmr dev apps.yml --env qa --only front,back");
    terminal.wait_for_n("said", 2);
    terminal.wait_for_n("moaned", 2);
    assert_eq!(pmr.sh("ls -A site").stdout, "apps.yml\ntalk.sh\n");

    let screen = terminal.quit();
    assert_has_line(&screen, &["\x1b[", "front", "said one"]);
    assert_has_line(&screen, &["\x1b[", "back", "said two"]);
    assert_not_contains(&screen, "unwanted");

    let piped = pmr.spawn_shell("cd site && exec pmr dev apps.yml --only front");
    assert_not_contains(&piped.wait_for("said"), "\x1b");
}

#[test]
fn dev_runs_pre_start_but_makes_no_copy_and_no_smoke_test() {
    let pmr = Sandbox::new();
    pmr.write_file("site/app.sh", "echo running in $(pwd -P).; exec sleep 600");
    pmr.write_file(
        "site/apps.yml",
        "- { script: app.sh, keep_releases: 2, pre_start: echo building, post_start: touch ../tested, settle_time: 0 }",
    );

    let terminal = DevTerminal::run(&pmr, "pmr dev apps.yml");
    let running = format!("running in {}.", pmr.absolute_path("site"));
    assert_contains(&terminal.wait_for(&running), "building");
    terminal.press("rs\n");
    terminal.wait_for_n(&running, 2);
    terminal.quit();
    assert!(!pmr.folder().join("tested").exists());
}

#[test]
fn a_change_or_rs_restarts_and_other_lines_go_to_the_app() {
    let pmr = Sandbox::new();
    pmr.write_file("site/app.sh", r#"echo began; while read -r line; do echo "heard $line"; done"#);
    let terminal = DevTerminal::run(&pmr, "pmr dev app.sh");
    terminal.wait_for("began");

    pmr.write_file("site/helper.sh", "# It has the extension of the script.");
    assert_contains(&terminal.wait_for_n("began", 2), "helper.sh");

    terminal.press("rs\n");
    terminal.wait_for_n("began", 3);

    terminal.press("hello\n");
    terminal.wait_for("heard hello");

    let screen = terminal.quit();
    assert_not_contains(&screen, "heard rs");
    assert_eq!(screen.matches("began").count(), 3);
}

#[test]
fn ctrl_c_leaves_nothing_behind() {
    let mut pmr = Sandbox::new();
    pmr.set_env("TMPDIR", pmr.absolute_path("tmp"));
    pmr.sh("mkdir site tmp && cp tree.sh site");
    let terminal = DevTerminal::run(&pmr, "pmr dev tree.sh");
    wait_until("the whole tree is there", || sleep_processes(&pmr).len() == 5);

    terminal.quit();
    assert_eq!(sleep_processes(&pmr), []);
    wait_until("its daemon is gone", || pmr.processes().is_empty());
    assert_eq!(pmr.sh("ls -A tmp").stdout, "");
    assert!(!pmr.home().exists());
}

#[test]
fn a_second_ctrl_c_does_not_wait_for_the_kill_timeout() {
    let pmr = Sandbox::new();
    pmr.write_file("site/deaf.sh", "trap '' INT TERM; echo began; exec sleep 600");
    pmr.write_file("site/app.yml", "{ script: deaf.sh, kill_timeout: 10m }");
    let terminal = DevTerminal::run(&pmr, "pmr dev app.yml");
    terminal.wait_for("began");

    wait_until("it has ended", || {
        terminal.press(CTRL_C);
        terminal.screen().contains("ended with")
    });
    assert_eq!(sleep_processes(&pmr), []);
}

#[test]
fn the_apps_end_whichever_signal_ends_dev() {
    for signal in [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGKILL] {
        let pmr = Sandbox::new();
        let dev = pmr.spawn("dev tree.sh");
        wait_until("the whole tree is there", || sleep_processes(&pmr).len() == 5);
        dev.process().signal(signal);
        wait_until(&format!("nothing is left after {signal}"), || pmr.processes().is_empty());
    }
}

#[test]
fn dev_never_touches_the_background_daemons_apps() {
    let pmr = Sandbox::new();
    pmr.write_file("site/app.sh", "echo began; exec sleep 600");
    pmr.sh("cd site && pmr start app.sh --settle-time 0");
    let daemon = pmr.daemon();
    let worker = pmr.slot().process;

    let terminal = DevTerminal::run(&pmr, "pmr dev app.sh");
    terminal.wait_for("began");
    terminal.press("rs\n");
    terminal.wait_for_n("began", 2);
    assert_eq!(pmr.slot().process, worker);

    terminal.quit();
    assert!(daemon.is_alive() && worker.is_alive());
    assert_eq!(pmr.log("app-out.log"), "began\n");
}

#[test]
fn after_a_crash_dev_waits_for_a_change() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "site/app.js",
        "console.log('began'); Promise.reject(new Error('not ' + 'caught'));
        setInterval(() => {}, 1000);",
    );
    let terminal = DevTerminal::run(&pmr, "pmr dev app.js --delay 1");
    terminal.wait_for("not caught");
    terminal.wait_for("waiting");

    // If pmr restarted the app in a loop, that would show during the delay of one second.
    pmr.write_file("site/app.js", "console.log('mended');");
    terminal.wait_for("mended");
    terminal.wait_for_n("waiting", 2);

    let screen = terminal.quit();
    assert_eq!((screen.matches(" began").count(), screen.matches("mended").count()), (1, 1));
}

#[test]
fn dev_fails_if_the_script_is_missing() {
    let pmr = Sandbox::new();
    assert_contains(&pmr.fails("dev absent.js").stderr, "absent.js");
    wait_until("nothing is left", || pmr.processes().is_empty());
}
