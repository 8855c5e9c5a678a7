//! Typical lines from deploy scripts, run through a link named `pm2`.

use super::with_pm2_link;
use crate::harness::{
    NOBODY, Sandbox, assert_contains, assert_not_contains, is_root_or_skip, wait_until,
};

fn sandbox_with_pm2_link() -> Sandbox {
    with_pm2_link(Sandbox::new())
}

#[test]
fn each_start_or_restart_idiom_starts_the_app_and_then_replaces_it() {
    let start = "pm2 start idle.sh --name web --settle-time 0";
    for (line, restarts) in [
        ("pm2 startOrReload app.yml --only web --update-env && pm2 save --force".to_owned(), 1),
        ("pm2 startOrRestart app.yml --env production && pm2 save".to_owned(), 1),
        ("pm2 reload app.yml --env production".to_owned(), 1),
        (format!("if pm2 describe web >/dev/null 2>&1; then pm2 reload web; else {start}; fi"), 1),
        (format!("pm2 restart web || {start}"), 1),
        (format!("pm2 reload web || {start}"), 1),
        (format!("pm2 restart 0 || {start}"), 1),
        (format!("pm2 delete web other --silent 2>/dev/null || true; {start}"), 0),
        (format!("if pm2 list | grep -q web; then pm2 restart web; else {start}; fi"), 1),
        (format!(r#"if [ -z "$(pm2 pid web)" ]; then {start}; else pm2 restart web; fi"#), 1),
    ] {
        let pmr = sandbox_with_pm2_link();
        pmr.write_file(
            "app.yml",
            "{ name: web, script: idle.sh, settle_time: 0, env_production: {} }",
        );

        pmr.sh(&line);
        let first = pmr.slot();
        pmr.sh(&line);
        let second = pmr.slot();

        assert_eq!((first.restarts, second.restarts), (0, restarts), "{line}");
        assert!(!first.process.is_alive() && second.process.is_alive(), "{line}");
        assert!(!pmr.folder().join("../.pm2").exists());
    }
}

#[test]
fn package_scripts_command_lines_and_other_interpreters_can_be_started() {
    let pmr = sandbox_with_pm2_link();
    let print_and_wait = |words: &str| format!("echo {words}; exec sleep 600");
    let scripts = serde_json::json!({ "start": print_and_wait("$NODE_ENV $PORT"), "other": print_and_wait("other") });
    pmr.write_file("site/package.json", serde_json::json!({ "scripts": scripts }).to_string());
    pmr.write_file("job.py", "import sys, time; print(*sys.argv[1:]); time.sleep(600)");
    pmr.write_file("main.ts", "");
    pmr.write_script("site/program", &print_and_wait("${PWD##*/}"));

    // These are stand-ins, because the real programs would fetch packages or may not be installed.
    pmr.write_script("../bin/pnpm", &print_and_wait("pnpm $*"));
    pmr.write_script("../bin/npx", &print_and_wait("npx $1 ${2##*/}"));
    pmr.write_script("../bin/python", r#"exec python3 "$@""#);

    let cases = [
        (
            "a",
            "PORT=7030 NODE_ENV=live pm2 start npm --name a --cwd site --update-env -- start",
            "\nlive 7030\n",
        ),
        ("b", "cd site && pm2 start npm --name b -- run other", "\nother\n"),
        ("c", r#"pm2 start "pnpm start" -n c --max-memory-restart 500M"#, "pnpm start\n"),
        ("d", r#"pm2 start "cd site && ./program" -n d"#, "site\n"),
        ("e", "pm2 start job.py --name e --interpreter python -- --flag value", "--flag value\n"),
        ("f", "pm2 start main.ts --name f --interpreter npx -- tsx", "npx tsx main.ts\n"),
        ("g", "pm2 start server.js --name g --env production", "listening\n"),
    ];

    let starts = cases.map(|(_, line, _)| pmr.spawn_shell(line));
    for start in starts {
        start.succeeds();
    }
    for (name, _, output) in cases {
        pmr.wait_for_log(&format!("{name}-out.log"), output);
    }

    pmr.sh("pm2 stop d && pm2 start d");
    assert_eq!(pmr.statuses(), ["online"; 7]);
}

#[test]
fn typical_scripts_in_package_json_work() {
    let pmr = sandbox_with_pm2_link();
    pmr.write_file("package.json", r#"{"scripts": {"up": "pm2 start server.js -i max --watch"}}"#);
    pmr.sh("npm run up");

    let count = std::thread::available_parallelism().unwrap().get();
    for (line, status) in [
        ("pm2 stop server.js", "stopped"),
        ("pm2 restart server.js", "online"),
        ("pm2 stop all", "stopped"),
        ("pm2 restart all", "online"),
    ] {
        pmr.sh(line);
        assert_eq!(pmr.statuses(), vec![status; count], "{line}");
    }
    pmr.sh("pm2 delete all");

    let piped = pmr.spawn_shell("pm2 start server.js -i 2 --attach --watch | cat");
    wait_until("both workers are shown", || piped.stdout().matches("listening").count() >= 2);
}

#[test]
fn pm2_works_through_npx_and_as_another_user() {
    let pmr = sandbox_with_pm2_link();
    pmr.sh("mkdir -p node_modules/.bin && mv $HOME/bin/pm2 node_modules/.bin \
        && ln -sf $HOME/bin/pmr node_modules/.bin/pm2");
    pmr.sh("npx --offline --no pm2 start idle.sh");
    assert_eq!(pmr.statuses(), ["online"]);

    if is_root_or_skip() {
        // Like `sudo -u` and `ssh`, this gives another home, few variables and no terminal.
        pmr.sh(&format!(
            "install -d -o {NOBODY} $HOME/guest && setsid -w env -i HOME=$HOME/guest PATH=$PATH \
            setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups \
            sh -c 'node_modules/.bin/pm2 start idle.sh -n guest --settle-time 0' | cat"
        ));
        assert!(pmr.folder().join("../guest/.pmr/pids/guest-0.pid").exists());
        assert_eq!(pmr.names(), ["idle"]);
    }
}

#[test]
fn scripts_can_parse_the_output_as_they_parse_pm2s() {
    let pmr = sandbox_with_pm2_link();
    let name = "a-name-that-is-long-enough-to-be-cut-short-in-a-narrow-table";
    assert_eq!(pmr.sh("pm2 jlist").stdout.trim(), "[]");

    pmr.write_file("talk.sh", "seq 3; echo oops >&2; exec sleep 600");
    pmr.sh(&format!("pm2 start talk.sh -n {name} --settle-time 0"));
    pmr.sh("pm2 start idle.sh --settle-time 0");
    pmr.wait_for_log(&format!("{name}-out.log"), "3");
    pmr.wait_for_log(&format!("{name}-error.log"), "oops");
    let run = |line: &str| pmr.sh(&line.replace("APP", name)).stdout;

    let fields = "const [{ name, pid, monit, pm2_env: e }] = JSON.parse(fs.readFileSync(0));
        [e.status, e.pm_cwd, ...[pid, monit.memory, monit.cpu, e.restart_time, e.pm_uptime]
            .map((value) => typeof value)].join()";
    let expected = format!("online,{}{}\n", pmr.absolute_path(""), ",number".repeat(5));
    assert_eq!(run(&format!("pm2 jlist | node -p '{fields}'")), expected);

    run("pm2 list | grep -q 'APP.*online'");
    assert_eq!(run("pm2 show APP | grep status | awk '{print $4}'"), "online\n");
    assert_contains(&run("pm2 show APP | grep '│ exec cwd'"), &pmr.absolute_path(""));
    run("pm2 show APP | grep '│ uptime' && pm2 show APP | grep memory");
    assert_eq!(run("pm2 pid APP | tail -1"), format!("{}\n", pmr.slot_of(name).process.0));
    assert_not_contains(&run("pm2 status APP"), "idle");

    let logs = run("pm2 logs APP --lines 2 --nostream --out --no-color");
    let last_characters: String = logs.lines().filter_map(|line| line.chars().last()).collect();
    assert_eq!(last_characters, "23");
    assert_eq!(run("pm2 logs --err --nostream --lines 5 APP | grep -c oops"), "1\n");
}
