//! `pmr monit` in a real terminal, which is a tmux server with a private socket.

use nix::sys::signal::Signal;

use crate::harness::{
    Process, Sandbox, assert_contains, assert_has_line, assert_not_contains, wait_until,
};

/// Runs `pmr monit`, and then prints its exit code and whether it has restored the terminal's
/// settings. The final `cat` keeps the session open.
const SESSION_SCRIPT: &str = r#"before=$(stty -g)
sh -c 'echo $$ > monit.pid; exec pmr monit'
echo "ended with $?, $([ "$(stty -g)" = "$before" ] && echo restored)"
exec cat"#;

/// A terminal that runs `pmr monit`. If the test fails, the screen is printed.
struct TmuxTerminal<'a> {
    sandbox: &'a Sandbox,
}

impl<'a> TmuxTerminal<'a> {
    /// Opens the terminal, and waits until the dashboard appears.
    fn open(pmr: &'a Sandbox) -> Self {
        let terminal = Self { sandbox: pmr };
        pmr.write_file("session.sh", SESSION_SCRIPT);
        terminal.tmux("-f /dev/null new-session -d -x 80 -y 24 sh session.sh");
        terminal.wait_for_line(&["q quit"]);
        terminal
    }

    fn tmux(&self, args: &str) -> String {
        self.sandbox.sh(&format!("LC_ALL=C.UTF-8 tmux -S tmux.sock {args}")).stdout
    }

    fn press(&self, keys: &str) {
        self.tmux(&format!("send-keys -- {keys}"));
    }

    fn screen(&self) -> String {
        self.tmux("capture-pane -p")
    }

    /// Waits for a line with all of `parts`, and returns the screen.
    #[track_caller]
    fn wait_for_line(&self, parts: &[&str]) -> String {
        let mut screen = String::new();
        wait_until(&format!("a line has {parts:?}"), || {
            screen = self.screen();
            screen.lines().any(|line| parts.iter().all(|part| line.contains(part)))
        });
        screen
    }

    fn monit_process(&self) -> Process {
        Process(self.sandbox.read("monit.pid").trim().parse().unwrap())
    }

    /// Asserts that `pmr monit` exits with `code`, and restores the terminal's settings, its main
    /// screen and its cursor.
    #[track_caller]
    fn assert_restored(&self, code: i32) {
        self.wait_for_line(&[&format!("ended with {code}, restored")]);
        assert_eq!(self.tmux("display -p '#{alternate_on} #{cursor_flag}'"), "0 1\n");
    }
}

impl Drop for TmuxTerminal<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the screen\n{}", self.screen());
        }
    }
}

#[test]
fn monit_shows_workers_charts_and_logs_at_any_size() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2 --health-check /");
    let terminal = TmuxTerminal::open(&pmr);

    terminal.wait_for_line(&["0|server listening"]);
    let screen = terminal.wait_for_line(&["server", "online", "passing", "mb"]);
    assert_has_line(&screen, &[&format!("pid {}", pmr.slots()[1].process.0), "online"]);
    assert_has_line(&screen, &["cpu, 5m", "memory, 5m", "peak"]);
    assert_contains(&screen, "█");
    assert_contains(screen.lines().nth(23).unwrap(), "q quit");

    terminal.press("t Down Down");
    terminal.wait_for_line(&["cpu, 1h"]);
    assert_not_contains(&terminal.wait_for_line(&["logs of server worker 1"]), "0|server");

    terminal.press("?");
    for (width, height) in [(1, 1), (12, 5), (40, 12), (132, 50)] {
        terminal.tmux(&format!("resize-window -x {width} -y {height}"));
        wait_until("it has followed", || {
            let top = terminal.screen().lines().next().unwrap_or_default().to_owned();
            width == 1 || (top.chars().count() == width && top.ends_with('╮'))
        });
    }
    terminal.wait_for_line(&["Scroll the logs"]);

    terminal.press("x q");
    terminal.assert_restored(0);
}

#[test]
fn monit_shows_both_generations_of_a_canary() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    pmr.ok("reload server --canary 10 --hold");
    let terminal = TmuxTerminal::open(&pmr);

    let screen = terminal.wait_for_line(&["2 (new)", "10%"]);
    assert_has_line(&screen, &["1 (old)", "90%"]);
    assert_contains(&screen, "server: a canary is held");
    assert_contains(&screen, "logs of server");

    pmr.ok("rollback server");
    wait_until("the panel has gone", || !terminal.screen().contains("error lines"));
}

#[test]
fn keys_control_the_app_and_disruptive_actions_ask_for_confirmation() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let terminal = TmuxTerminal::open(&pmr);
    let workers = pmr.workers();
    terminal.wait_for_line(&["2 of 2 workers online"]);

    // Pasted text must not count as key presses.
    terminal.tmux("set-buffer sy \\; paste-buffer -p");
    terminal.press("s");
    terminal.wait_for_line(&["Really stop server?"]);

    terminal.press("n +");
    terminal.wait_for_line(&["scale server to 3: done"]);
    terminal.wait_for_line(&["3 of 3"]);
    terminal.press("- y");
    terminal.wait_for_line(&["scale server to 2: done"]);
    assert_eq!(pmr.workers(), workers);

    // The new workers wait until this file is removed. The screen must keep responding meanwhile.
    pmr.write_file("pause", "");
    terminal.press("r t");
    assert_contains(&terminal.wait_for_line(&["cpu, 1h"]), "reload server…");
    pmr.sh("rm pause");
    terminal.wait_for_line(&["reload server: done"]);
    assert!(pmr.workers().is_disjoint(&workers));

    terminal.press("Down s y");
    terminal.wait_for_line(&["server", "1/2 online"]);

    terminal.press("R y");
    terminal.wait_for_line(&["restart server worker 0: done"]);

    pmr.sh("cp broken/throws.js server.js");
    terminal.press("Up r");
    terminal.wait_for_line(&["reload server failed: "]);
    assert_eq!(pmr.statuses(), ["online"; 2]);
}

#[test]
fn logs_are_live_and_searchable_and_cannot_control_the_terminal() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "echo.sh",
        r#"seq -f 'line %g' 100; while read -r line; do printf "$line\n"; done"#,
    );
    pmr.ok("start echo.sh");
    let terminal = TmuxTerminal::open(&pmr);
    terminal.wait_for_line(&["line 100"]);

    pmr.ok(r"send echo '\033]2;hijacked\007\033[?1049lplain \033[31mtext\r'");
    terminal.wait_for_line(&["0|echo plain text"]);
    assert_eq!(
        terminal.tmux("display -p '#{alternate_on} #{m:*hijacked*,#{pane_title}}'"),
        "1 0\n"
    );

    terminal.press("PageUp");
    assert_not_contains(&terminal.wait_for_line(&["below"]), "line 100");

    terminal.press("/ 'LINE 42' Enter");
    let screen = terminal.wait_for_line(&[r#"1 with "LINE 42""#]);
    assert_contains(&screen, "line 42");
    assert_not_contains(&screen, "line 43");
    terminal.press("Escape");
    terminal.wait_for_line(&["plain text"]);
}

#[test]
fn monit_keeps_running_while_daemons_start_and_stop() {
    let pmr = Sandbox::new();
    let terminal = TmuxTerminal::open(&pmr);
    terminal.wait_for_line(&["no daemon runs"]);
    assert!(!pmr.home().exists());

    pmr.ok("start cat --name echo");
    terminal.wait_for_line(&["echo", "online", "0%"]);

    pmr.daemon().signal(Signal::SIGKILL);
    wait_until("the next daemon passes a line on", || {
        pmr.sh("pmr send echo successor; echo $?").stdout.ends_with("0\n")
    });
    terminal.wait_for_line(&["0|echo successor"]);

    pmr.ok("kill");
    terminal.wait_for_line(&["no daemon runs"]);

    pmr.ok("resurrect");
    pmr.ok("send echo again");
    terminal.wait_for_line(&["0|echo again"]);

    terminal.press("C-c");
    terminal.assert_restored(0);
}

#[test]
fn signals_restore_the_terminal() {
    for signal in [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT] {
        let pmr = Sandbox::new();
        let terminal = TmuxTerminal::open(&pmr);
        terminal.monit_process().signal(signal);
        terminal.assert_restored(128 + signal as i32);
    }
}

#[test]
fn monit_exits_when_its_terminal_closes() {
    let pmr = Sandbox::new();
    let terminal = TmuxTerminal::open(&pmr);
    let monit = terminal.monit_process();
    terminal.tmux("kill-server");
    drop(terminal);
    wait_until("it has ended", || !monit.is_alive());
}

#[test]
fn monit_needs_a_terminal() {
    let pmr = Sandbox::new();
    for name in ["monit", "dashboard", "dash", "imonit"] {
        assert_contains(&pmr.fails(name).stderr, "needs a terminal");
    }
}
