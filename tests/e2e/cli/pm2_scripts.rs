//! Lines as deploy scripts have them, run through a link named `pm2`.

use super::with_pm2_link;
use crate::harness::{
    NOBODY, Sandbox, assert_contains, assert_not_contains, is_root_or_skip, wait_until,
};

fn pm2() -> Sandbox {
    with_pm2_link(Sandbox::new())
}

#[test]
fn start_it_or_restart_it() {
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
        let pmr = pm2();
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
fn start_without_a_file() {
    let pmr = pm2();
    let says = |words: &str| format!("echo {words}; exec sleep 600");
    let scripts = serde_json::json!({ "start": says("$NODE_ENV $PORT"), "other": says("other") });
    pmr.write_file("site/package.json", serde_json::json!({ "scripts": scripts }).to_string());
    pmr.write_file("job.py", "import sys, time; print(*sys.argv[1:]); time.sleep(600)");
    pmr.write_file("main.ts", "");
    pmr.write_script("site/program", &says("${PWD##*/}"));
    // Stand-ins, as the real ones would fetch packages or may be missing.
    pmr.write_script("../bin/pnpm", &says("pnpm $*"));
    pmr.write_script("../bin/npx", &says("npx $1 ${2##*/}"));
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
    for start in cases.map(|(_, line, _)| pmr.spawn_shell(line)) {
        start.succeeds();
    }
    for (name, _, output) in cases {
        pmr.wait_for_log(&format!("{name}-out.log"), output);
    }
    pmr.sh("pm2 stop d && pm2 start d");
    assert_eq!(pmr.statuses(), ["online"; 7]);
}

#[test]
fn scripts_in_package_json() {
    let pmr = pm2();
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
fn through_npx_and_as_another_user() {
    let pmr = pm2();
    pmr.sh("mkdir -p node_modules/.bin && mv $HOME/bin/pm2 node_modules/.bin \
        && ln -sf $HOME/bin/pmr node_modules/.bin/pm2");
    pmr.sh("npx --offline --no pm2 start idle.sh");
    assert_eq!(pmr.statuses(), ["online"]);

    if is_root_or_skip() {
        // What `sudo -u` and `ssh` leave: another home, few variables and no terminal.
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
fn reading_the_output() {
    let pmr = pm2();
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

    let out = run("pm2 logs APP --lines 2 --nostream --out --no-color");
    assert_eq!(out.lines().filter_map(|line| line.chars().last()).collect::<String>(), "23");
    assert_eq!(run("pm2 logs --err --nostream --lines 5 APP | grep -c oops"), "1\n");
}
