//! The behaviour that all transports share, and the transports that need no installed server.

use std::io::Read;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixDatagram;

use jiff::Timestamp;
use nix::sys::signal::Signal;
use serde_json::json;

use super::{assert_hostile_intact, assert_matches, hostile_text, json_file_url, wait_for_records};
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
    .map(|(file, options)| format!("--transport '{}{options}'", json_file_url(&pmr, file)));
    let app = pmr.start_scripted("app", &flags.join(" "));
    app.print("DEBUG a\nb\n{\"level\":40}\n");
    app.eprint("last\n");
    pmr.ok("stop app");

    let sent = ["DEBUG a", "b", "{\"level\":40}", "last"];
    for (file, first) in [("all", 0), ("usual", 1), ("grave", 2)] {
        assert_eq!(
            field_values(&wait_for_records(&pmr, file, "last"), "message"),
            sent[first..],
            "{file}"
        );
    }
    let events = wait_for_records(&pmr, "events", "stopped");
    let mut sources = field_values(&events, "source");
    sources.retain(|&source| source != "swapped");
    assert_eq!(sources, ["launched", "online", "exited", "stopped"]);
    let report = pmr.wait_for_sent(2, 2);
    assert_eq!([&report["level"], &report["daemon_wide"]], [&json!("warn"), &json!(false)]);
}

#[test]
fn a_record_names_its_worker_and_its_time() {
    let pmr = Sandbox::new();
    pmr.start_scripted("other", "");
    pmr.start_scripted(
        "app",
        &format!("-i 2 --time --transport '{}&only=output'", json_file_url(&pmr, "sent")),
    );
    let before = Timestamp::now().as_millisecond();
    pmr.scripted_instance("app", 1).eprint("WARN line\n");

    let mut record = wait_for_records(&pmr, "sent", "line").remove(0);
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
fn transports_in_the_config_apply_to_every_app_and_can_be_changed() {
    let pmr = Sandbox::new();
    let config =
        |file| format!("[[transports]]\nurl = '{}'\nonly = 'output'", json_file_url(&pmr, file));
    pmr.write_config(&config("old"));
    let web = pmr.start_scripted("web", "");
    let api = pmr.start_scripted("api", "");
    web.print("one\n");
    api.print("two\n");
    assert_eq!(field_values(&wait_for_records(&pmr, "old", "two"), "app"), ["web", "api"]);
    assert_eq!(pmr.wait_for_sent(0, 2)["daemon_wide"], true);

    pmr.write_config("log_retain = 'many'");
    assert_contains(&pmr.fails("reloadLogs").stderr, "config.toml:1");
    web.print("three\n");
    wait_for_records(&pmr, "old", "three");

    pmr.write_config(&config("new"));
    pmr.ok("reloadLogs");
    api.print("four\n");
    assert_eq!(field_values(&wait_for_records(&pmr, "new", "four"), "message"), ["four"]);
    assert!(!pmr.read("old").contains("four"));

    pmr.write_config("");
    pmr.daemon().signal(Signal::SIGUSR2);
    wait_until("it is gone", || pmr.slots()[0].pmr("logs")["transports"] == json!([]));
}

#[test]
fn a_restart_keeps_replaces_or_removes_an_apps_transports() {
    let pmr = Sandbox::new();
    let transport_to = |file| format!("--transport '{}&only=output'", json_file_url(&pmr, file));
    let app = pmr.start_scripted("app", &transport_to("old"));

    pmr.ok("restart app");
    app.print("kept\n");

    pmr.ok(&format!("reload app {}", transport_to("new")));
    app.print("replaced\n");

    pmr.ok("restart app --transport none");
    app.print("removed\n");
    assert_eq!(pmr.slot().pmr("logs")["transports"], json!([]));

    pmr.ok("kill");
    assert_eq!(field_values(&wait_for_records(&pmr, "old", "kept"), "message"), ["kept"]);
    assert_eq!(field_values(&wait_for_records(&pmr, "new", "replaced"), "message"), ["replaced"]);
}

#[test]
fn an_invalid_transport_is_refused_before_anything_starts() {
    let pmr = Sandbox::new().with_daemon();
    let address = pmr.address;
    for (url, expected_error) in [
        (format!("pigeon://{address}"), "URL"),
        (format!("syslog+udp://{address}?level=loud"), "level"),
        (format!("syslog+udp://{address}?facility=attic"), "facility"),
        (format!("syslog+udp://{address}?levle=warn"), "levle"),
        (format!("smtp://{address}"), "to"),
        (format!("http://{address}/?header=X-A:%20b%0D%0AX-Forged:%20yes"), "header"),
        (format!("http://{address}/${{UNSET}}"), "UNSET"),
    ] {
        assert_contains(
            &pmr.fails(&format!("start idle.sh --transport '{url}'")).stderr,
            expected_error,
        );
        assert!(pmr.slots().is_empty(), "{url}");
    }
}

#[test]
fn a_file_transport_is_labelled_or_raw_and_rotates() {
    let pmr = Sandbox::new();
    let [text, raw] =
        ["text.log", "raw.log"].map(|file| pmr.folder().join(file).display().to_string());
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
fn the_console_transport_writes_to_the_output_of_a_foreground_daemon() {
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
fn a_command_transport_gets_json_lines_and_is_restarted() {
    let pmr = Sandbox::new();
    // If pmr ran the command through a shell, the `;` would end the command.
    let file = "a;b";
    let program = format!("tee -a {}", pmr.folder().join(file).display());
    let app = pmr.start_scripted("app", &format!("--transport 'command:{program}?only=output'"));
    app.print(hostile_text());
    assert_hostile_intact(&field_values(&wait_for_records(&pmr, file, "last hostile"), "message"));
    assert!(!pmr.folder().join("pwned").exists());

    let find_tee = || pmr.processes().into_iter().find(|process| process.read("comm") == "tee\n");
    let first = find_tee().unwrap();
    first.signal(Signal::SIGKILL);
    wait_until("it has died", || !first.is_alive());
    app.print("again\n");
    assert_eq!(wait_for_records(&pmr, file, "again").len(), 13);
    wait_until("the dead one is reaped", || first.is_gone());

    let second = find_tee().unwrap();
    pmr.ok("delete app");
    wait_until("it has gone with its app", || second.is_gone());
}

#[test]
fn stuck_receivers_delay_neither_the_app_nor_the_files_nor_other_transports() {
    let pmr = Sandbox::new();
    // The kernel completes connections to this listener, but nothing reads from them or responds.
    let _silent_listener = TcpListener::bind(pmr.address).unwrap();
    let _unread_socket = UnixDatagram::bind(pmr.folder().join("full.sock")).unwrap();
    let urls = [
        format!("syslog+tcp://{}?", pmr.address),
        format!("http://{}/?", pmr.address),
        format!("http://{}/?", ipv4(free_port())),
        format!("syslog+unix://{}/full.sock?", pmr.folder().display()),
        "command:sleep 600?".to_owned(),
        json_file_url(&pmr, "alive") + "&level=warn&",
    ];
    let app = pmr.start_scripted(
        "app",
        &urls.map(|url| format!("--transport '{url}only=output'")).join(" "),
    );
    app.run("seq -f %0999.0f 30000; echo WARN finished");

    assert_eq!(wait_for_records(&pmr, "alive", "finished").len(), 1);
    pmr.wait_for_log("app-out.log", "finished");
    assert_eq!(pmr.log_history("app-out.log").len(), 30_000_000 + "WARN finished\n".len());
    for index in 0..5 {
        pmr.wait_for_transport(index, "has dropped some and accounts for all", |report| {
            let [sent, queued, dropped] =
                ["sent", "queued", "dropped"].map(|field| report[field].as_u64().unwrap());
            dropped > 0 && sent + queued + dropped == 30_001
        });
    }

    let refused = pmr.wait_for_transport_error(2);
    let described = pmr.ok("describe app").stdout;
    assert_contains(&described, &refused["dropped"].to_string());
    assert_contains(&described, "refused");

    let is_sleep = |process: &Process| process.read("comm") == "sleep\n";
    let sleep_process = pmr.processes().into_iter().find(is_sleep).unwrap();
    pmr.ok("kill");
    wait_until("the command has gone with the daemon", || !sleep_process.is_alive());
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
    let mut receive = || {
        let length = socket.recv(&mut buffer).unwrap();
        String::from_utf8(buffer[..length].to_vec()).unwrap()
    };
    let time = r"\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)";
    let pid = pmr.slot().process.0;
    assert_matches(
        &receive(),
        &format!(r"^<156>1 {time} \S+ app {pid} out (-|\[.*\]) \x{{feff}}?WARN hello$"),
    );

    let long_message = receive();
    assert!((59_000..60_300).contains(&long_message.len()), "{} bytes", long_message.len());
    assert_contains(long_message.rsplit('é').next().unwrap(), "cut");
}

#[test]
fn syslog_over_tcp_prefixes_each_length_and_catches_up_with_a_late_server() {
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
        let (frame, remainder) = after.split_at(length.parse().unwrap());
        rest = remainder;
        assert!(frame.starts_with("<14>1 ") && frame.ends_with(message), "{frames}");
    }
    assert_eq!(rest, "");
}
