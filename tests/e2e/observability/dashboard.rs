//! `pmr monit` in a real terminal: a tmux with a socket of its own.

use nix::sys::signal::Signal;

use crate::harness::{
    Process, Sandbox, assert_contains, assert_has_line, assert_not_contains, wait_until,
};

/// The shell compares the terminal's settings before and after, and then stays.
const SESSION: &str = r#"before=$(stty -g)
sh -c 'echo $$ > monit.pid; exec pmr monit'
echo "ended with $?, $([ "$(stty -g)" = "$before" ] && echo restored)"
exec cat"#;

struct Terminal<'a>(&'a Sandbox);

impl<'a> Terminal<'a> {
    fn open(pmr: &'a Sandbox) -> Self {
        let terminal = Self(pmr);
        pmr.write_file("session.sh", SESSION);
        terminal.tmux("-f /dev/null new-session -d -x 80 -y 24 sh session.sh");
        terminal.shows(&["q quit"]);
        terminal
    }

    fn tmux(&self, words: &str) -> String {
        self.0.sh(&format!("LC_ALL=C.UTF-8 tmux -S tmux.sock {words}")).stdout
    }

    fn press(&self, keys: &str) {
        self.tmux(&format!("send-keys -- {keys}"));
    }

    fn screen(&self) -> String {
        self.tmux("capture-pane -p")
    }

    /// Waits for a line with all of `parts`, and returns the screen.
    #[track_caller]
    fn shows(&self, parts: &[&str]) -> String {
        let mut screen = String::new();
        wait_until(&format!("a line has {parts:?}"), || {
            screen = self.screen();
            screen.lines().any(|line| parts.iter().all(|part| line.contains(part)))
        });
        screen
    }

    fn process(&self) -> Process {
        Process(self.0.read("monit.pid").trim().parse().unwrap())
    }

    #[track_caller]
    fn assert_restored(&self, code: i32) {
        self.shows(&[&format!("ended with {code}, restored")]);
        assert_eq!(self.tmux("display -p '#{alternate_on} #{cursor_flag}'"), "0 1\n");
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the screen\n{}", self.screen());
        }
    }
}

#[test]
fn it_shows_workers_charts_and_logs_at_any_size() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2 --health-check /");
    let terminal = Terminal::open(&pmr);
    terminal.shows(&["0|server listening"]);
    let screen = terminal.shows(&["server", "online", "passing", "mb"]);
    assert_has_line(&screen, &[&format!("pid {}", pmr.slots()[1].process.0), "online"]);
    assert_has_line(&screen, &["cpu, 5m", "memory, 5m", "peak"]);
    assert_contains(&screen, "█");
    assert_contains(screen.lines().nth(23).unwrap(), "q quit");

    terminal.press("t Down Down");
    terminal.shows(&["cpu, 1h"]);
    assert_not_contains(&terminal.shows(&["logs of server worker 1"]), "0|server");
    terminal.press("?");
    for (width, height) in [(1, 1), (12, 5), (40, 12), (132, 50)] {
        terminal.tmux(&format!("resize-window -x {width} -y {height}"));
        wait_until("it has followed", || {
            let top = terminal.screen().lines().next().unwrap_or_default().to_owned();
            width == 1 || (top.chars().count() == width && top.ends_with('╮'))
        });
    }
    terminal.shows(&["Scroll the logs"]);
    terminal.press("x q");
    terminal.assert_restored(0);
}

#[test]
fn keys_steer_the_app_and_the_harsh_ones_ask_first() {
    let pmr = Sandbox::new();
    pmr.start_server("server.js -i 2");
    let (terminal, workers) = (Terminal::open(&pmr), pmr.workers());
    terminal.shows(&["2 of 2 workers online"]);
    terminal.tmux("set-buffer sy \\; paste-buffer -p");
    terminal.press("s");
    terminal.shows(&["Really stop server?"]);
    terminal.press("n +");
    terminal.shows(&["scale server to 3: done"]);
    terminal.shows(&["3 of 3"]);
    terminal.press("- y");
    terminal.shows(&["scale server to 2: done"]);
    assert_eq!(pmr.workers(), workers);

    // The new workers wait for this file to go, and the screen must not.
    pmr.write_file("pause", "");
    terminal.press("r t");
    assert_contains(&terminal.shows(&["cpu, 1h"]), "reload server…");
    pmr.sh("rm pause");
    terminal.shows(&["reload server: done"]);
    assert!(pmr.workers().is_disjoint(&workers));

    terminal.press("Down s y");
    terminal.shows(&["server", "1/2 online"]);
    terminal.press("R y");
    terminal.shows(&["restart server worker 0: done"]);
    pmr.sh("cp broken/throws.js server.js");
    terminal.press("Up r");
    terminal.shows(&["reload server failed: "]);
    assert_eq!(pmr.statuses(), ["online"; 2]);
}

#[test]
fn logs_are_live_searchable_and_harmless() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "echo.sh",
        r#"seq -f 'line %g' 100; while read -r line; do printf "$line\n"; done"#,
    );
    pmr.ok("start echo.sh");
    let terminal = Terminal::open(&pmr);
    terminal.shows(&["line 100"]);
    pmr.ok(r"send echo '\033]2;hijacked\007\033[?1049lplain \033[31mtext\r'");
    terminal.shows(&["0|echo plain text"]);
    assert_eq!(
        terminal.tmux("display -p '#{alternate_on} #{m:*hijacked*,#{pane_title}}'"),
        "1 0\n"
    );

    terminal.press("PageUp");
    assert_not_contains(&terminal.shows(&["below"]), "line 100");
    terminal.press("/ 'LINE 42' Enter");
    let screen = terminal.shows(&[r#"1 with "LINE 42""#]);
    assert_contains(&screen, "line 42");
    assert_not_contains(&screen, "line 43");
    terminal.press("Escape");
    terminal.shows(&["plain text"]);
}

#[test]
fn it_carries_on_while_daemons_come_and_go() {
    let pmr = Sandbox::new();
    let terminal = Terminal::open(&pmr);
    terminal.shows(&["no daemon runs"]);
    assert!(!pmr.home().exists());
    pmr.ok("start cat --name echo");
    terminal.shows(&["echo", "online", "0%"]);

    pmr.daemon().signal(Signal::SIGKILL);
    wait_until("the next daemon passes a line on", || {
        pmr.sh("pmr send echo successor; echo $?").stdout.ends_with("0\n")
    });
    terminal.shows(&["0|echo successor"]);
    pmr.ok("kill");
    terminal.shows(&["no daemon runs"]);
    pmr.ok("resurrect");
    pmr.ok("send echo again");
    terminal.shows(&["0|echo again"]);
    terminal.press("C-c");
    terminal.assert_restored(0);
}

#[test]
fn signals_restore_the_terminal() {
    for signal in [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT] {
        let pmr = Sandbox::new();
        let terminal = Terminal::open(&pmr);
        terminal.process().signal(signal);
        terminal.assert_restored(128 + signal as i32);
    }
}

#[test]
fn it_ends_with_its_terminal() {
    let pmr = Sandbox::new();
    let terminal = Terminal::open(&pmr);
    let monit = terminal.process();
    terminal.tmux("kill-server");
    drop(terminal);
    wait_until("it has ended", || !monit.is_alive());
}

#[test]
fn it_needs_a_terminal() {
    let pmr = Sandbox::new();
    for name in ["monit", "dashboard", "dash", "imonit"] {
        assert_contains(&pmr.fails(name).stderr, "needs a terminal");
    }
}
