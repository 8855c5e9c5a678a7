//! What all transports share, and those that need no server.

use std::io::Read;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixDatagram;

use jiff::Timestamp;
use nix::sys::signal::Signal;
use serde_json::json;

use super::{assert_hostile_intact, assert_matches, hostile_text, json_file, records_up_to};
use crate::harness::{
    Process, Sandbox, WAIT_TIMEOUT, assert_contains, field_values, free_port, ipv4, numbered_lines,
    wait_for_value, wait_until,
};

#[test]
fn each_transport_has_its_own_level_and_kind() {
    let pmr = Sandbox::new();
    let flags = [
        ("usual", "&only=output"),
        ("all", "&only=output&level=trace"),
        ("grave", "&level=warn"),
        ("events", "&only=events"),
    ]
    .map(|(file, options)| format!("--transport '{}{options}'", json_file(&pmr, file)));
    let app = pmr.start_scripted("app", &flags.join(" "));
    app.print("DEBUG a\nb\n{\"level\":40}\n");
    app.eprint("last\n");
    pmr.ok("stop app");

    let sent = ["DEBUG a", "b", "{\"level\":40}", "last"];
    for (file, first) in [("all", 0), ("usual", 1), ("grave", 2)] {
        assert_eq!(
            field_values(&records_up_to(&pmr, file, "last"), "message"),
            sent[first..],
            "{file}"
        );
    }
    let events = records_up_to(&pmr, "events", "stopped");
    let mut sources = field_values(&events, "source");
    sources.retain(|&source| source != "swapped");
    assert_eq!(sources, ["launched", "online", "exited", "stopped"]);
    let report = pmr.wait_for_sent(2, 2);
    assert_eq!([&report["level"], &report["daemon_wide"]], [&json!("warn"), &json!(false)]);
}

#[test]
fn a_record_says_who_wrote_it_and_when() {
    let pmr = Sandbox::new();
    pmr.start_scripted("other", "");
    pmr.start_scripted(
        "app",
        &format!("-i 2 --time --transport '{}&only=output'", json_file(&pmr, "sent")),
    );
    let before = Timestamp::now().as_millisecond();
    pmr.scripted_instance("app", 1).eprint("WARN line\n");

    let mut record = records_up_to(&pmr, "sent", "line").remove(0);
    let time = record.as_object_mut().unwrap().remove("time").unwrap();
    let time: Timestamp = time.as_str().unwrap().parse().unwrap();
    assert!((before..=Timestamp::now().as_millisecond()).contains(&time.as_millisecond()));
    let expected = json!({
        "host": nix::unistd::gethostname().unwrap().to_str(),
        "app": "app", "id": 2, "instance": 1, "pid": pmr.slots()[2].process.0,
        "source": "err", "level": "warn", "message": "WARN line",
    });
    assert_eq!(record, expected);
}

#[test]
fn transports_in_the_config_get_every_app_and_can_be_changed() {
    let pmr = Sandbox::new();
    let config =
        |file| format!("[[transports]]\nurl = '{}'\nonly = 'output'", json_file(&pmr, file));
    pmr.write_config(&config("old"));
    let (web, api) = (pmr.start_scripted("web", ""), pmr.start_scripted("api", ""));
    web.print("one\n");
    api.print("two\n");
    assert_eq!(field_values(&records_up_to(&pmr, "old", "two"), "app"), ["web", "api"]);
    assert_eq!(pmr.wait_for_sent(0, 2)["daemon_wide"], true);

    pmr.write_config("log_retain = 'many'");
    assert_contains(&pmr.fails("reloadLogs").stderr, "config.toml:1");
    web.print("three\n");
    records_up_to(&pmr, "old", "three");

    pmr.write_config(&config("new"));
    pmr.ok("reloadLogs");
    api.print("four\n");
    assert_eq!(field_values(&records_up_to(&pmr, "new", "four"), "message"), ["four"]);
    assert!(!pmr.read("old").contains("four"));

    pmr.write_config("");
    pmr.daemon().signal(Signal::SIGUSR2);
    wait_until("it is gone", || pmr.slots()[0].pmr("logs")["transports"] == json!([]));
}

#[test]
fn a_restart_keeps_replaces_or_removes_an_apps_transports() {
    let pmr = Sandbox::new();
    let to = |file| format!("--transport '{}&only=output'", json_file(&pmr, file));
    let app = pmr.start_scripted("app", &to("old"));
    pmr.ok("restart app");
    app.print("kept\n");
    pmr.ok(&format!("reload app {}", to("new")));
    app.print("replaced\n");
    pmr.ok("restart app --transport none");
    app.print("removed\n");
    assert_eq!(pmr.slot().pmr("logs")["transports"], json!([]));
    pmr.ok("kill");
    assert_eq!(field_values(&records_up_to(&pmr, "old", "kept"), "message"), ["kept"]);
    assert_eq!(field_values(&records_up_to(&pmr, "new", "replaced"), "message"), ["replaced"]);
}

#[test]
fn a_faulty_transport_is_refused_before_anything_starts() {
    let pmr = Sandbox::new().with_daemon();
    let here = pmr.address;
    for (url, culprit) in [
        (format!("pigeon://{here}"), "URL"),
        (format!("syslog+udp://{here}?level=loud"), "level"),
        (format!("syslog+udp://{here}?facility=attic"), "facility"),
        (format!("syslog+udp://{here}?levle=warn"), "levle"),
        (format!("smtp://{here}"), "to"),
        (format!("http://{here}/?header=X-A:%20b%0D%0AX-Forged:%20yes"), "header"),
        (format!("http://{here}/${{UNSET}}"), "UNSET"),
    ] {
        assert_contains(&pmr.fails(&format!("start idle.sh --transport '{url}'")).stderr, culprit);
        assert!(pmr.slots().is_empty(), "{url}");
    }
}

#[test]
fn a_file_transport_is_labelled_or_raw_and_rotates() {
    let pmr = Sandbox::new();
    let [text, raw] = ["text.log", "raw.log"].map(|it| pmr.folder().join(it).display().to_string());
    let app = pmr.start_scripted(
        "app",
        &format!("--log-max-size 1K --transport file://{text} --transport 'file://{raw}?format=raw&only=output'"),
    );
    app.print(numbered_lines(1..=1000));
    pmr.wait_for_exact_history(&raw, numbered_lines(1..=1000));
    assert_eq!(pmr.archives(&raw).len(), 3);
    wait_until("the last line is there", || pmr.read(&text).ends_with(" 1000\n"));
    assert_matches(&pmr.read(&text), "app.* 1000\n$");
}

#[test]
fn the_console_is_the_output_of_a_foreground_daemon() {
    let pmr = Sandbox::new();
    pmr.write_config("transports = ['console://']");
    let daemon = pmr.spawn("daemon");
    daemon.wait_for("ready\n");
    let app = pmr.start_scripted("app", "");
    app.print("hello\n");
    app.eprint("trouble\n");
    assert_matches(&daemon.wait_for("hello\n"), "app.* hello\n");
    wait_until("the error is shown", || daemon.stderr().contains("trouble\n"));
    assert!(!daemon.stdout().contains("trouble"));
}

#[test]
fn a_command_gets_json_lines_and_is_started_again() {
    let pmr = Sandbox::new();
    // A shell would take the `;` for the end of the command.
    let file = "a;b";
    let program = format!("tee -a {}", pmr.folder().join(file).display());
    let app = pmr.start_scripted("app", &format!("--transport 'command:{program}?only=output'"));
    app.print(hostile_text());
    assert_hostile_intact(&field_values(&records_up_to(&pmr, file, "last hostile"), "message"));
    assert!(!pmr.folder().join("pwned").exists());

    let running = || pmr.processes().into_iter().find(|it| it.read("comm") == "tee\n");
    let first = running().unwrap();
    first.signal(Signal::SIGKILL);
    wait_until("it has died", || !first.is_alive());
    app.print("again\n");
    assert_eq!(records_up_to(&pmr, file, "again").len(), 13);
    wait_until("the dead one is reaped", || first.is_gone());

    let second = running().unwrap();
    pmr.ok("delete app");
    wait_until("it has gone with its app", || second.is_gone());
}

#[test]
fn stuck_sinks_delay_neither_the_app_nor_the_files_nor_each_other() {
    let pmr = Sandbox::new();
    // It completes connections, and never reads or answers.
    let _deaf = TcpListener::bind(pmr.address).unwrap();
    let _full = UnixDatagram::bind(pmr.folder().join("full.sock")).unwrap();
    let urls = [
        format!("syslog+tcp://{}?", pmr.address),
        format!("http://{}/?", pmr.address),
        format!("http://{}/?", ipv4(free_port())),
        format!("syslog+unix://{}/full.sock?", pmr.folder().display()),
        "command:sleep 600?".to_owned(),
        json_file(&pmr, "alive") + "&level=warn&",
    ];
    let app = pmr.start_scripted(
        "app",
        &urls.map(|url| format!("--transport '{url}only=output'")).join(" "),
    );
    app.run("seq -f %0999.0f 30000; echo WARN finished");

    assert_eq!(records_up_to(&pmr, "alive", "finished").len(), 1);
    pmr.wait_for_log("app-out.log", "finished");
    assert_eq!(pmr.log_history("app-out.log").len(), 30_000_000 + "WARN finished\n".len());
    for index in 0..5 {
        pmr.wait_for_transport(index, "has dropped some and accounts for all", |report| {
            let counts = ["sent", "queued", "dropped"].map(|it| report[it].as_u64().unwrap());
            counts[2] > 0 && counts.iter().sum::<u64>() == 30_001
        });
    }
    let refused = pmr.wait_for_transport_error(2);
    let described = pmr.ok("describe app").stdout;
    assert_contains(&described, &refused["dropped"].to_string());
    assert_contains(&described, "refused");

    let is_sink = |it: &Process| it.read("comm") == "sleep\n";
    let sink = pmr.processes().into_iter().find(is_sink).unwrap();
    pmr.ok("kill");
    wait_until("the command has gone with the daemon", || !sink.is_alive());
}

#[test]
fn an_ordinary_user_can_send_to_syslog() {
    let pmr = Sandbox::unprivileged();
    let socket = UdpSocket::bind(pmr.address).unwrap();
    socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let url = format!("syslog+udp://{}?only=output&facility=local3", pmr.address);
    let app = pmr.start_scripted("app", &format!("--transport '{url}'"));
    app.print(format!("WARN hello\n{}\n", "é".repeat(50_000)));

    let mut buffer = vec![0; 1 << 17];
    let mut next = || {
        let length = socket.recv(&mut buffer).unwrap();
        String::from_utf8(buffer[..length].to_vec()).unwrap()
    };
    let (time, pid) = (r"\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)", pmr.slot().process.0);
    assert_matches(
        &next(),
        &format!(r"^<156>1 {time} \S+ app {pid} out (-|\[.*\]) \x{{feff}}?WARN hello$"),
    );
    let long = next();
    assert!((59_000..60_300).contains(&long.len()), "{} bytes", long.len());
    assert_contains(long.rsplit('é').next().unwrap(), "cut");
}

#[test]
fn syslog_counts_octets_on_a_stream_and_catches_up_with_a_late_server() {
    let pmr = Sandbox::new();
    let app = pmr
        .start_scripted("app", &format!("--transport 'syslog+tcp://{}?only=output'", pmr.address));
    app.print("日本語\n5 forged\n");
    pmr.wait_for_exact_log("app-out.log", "日本語\n5 forged\n");
    assert_eq!(pmr.wait_for_transport_error(0)["queued"], 2);

    let listener = TcpListener::bind(pmr.address).unwrap();
    listener.set_nonblocking(true).unwrap();
    let (mut stream, _) = wait_for_value("it connects", || listener.accept().ok());
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    pmr.wait_for_sent(0, 2);
    pmr.ok("delete app");
    let mut frames = String::new();
    stream.read_to_string(&mut frames).unwrap();

    let mut rest = frames.as_str();
    for message in ["日本語", "5 forged"] {
        let (length, after) = rest.split_once(' ').unwrap();
        let frame;
        (frame, rest) = after.split_at(length.parse().unwrap());
        assert!(frame.starts_with("<14>1 ") && frame.ends_with(message), "{frames}");
    }
    assert_eq!(rest, "");
}
