use fastrand::Rng;
use serde_json::{Value, json};

use super::*;
use crate::spec::{Bytes, Millis};

fn load(name: &str, text: &str) -> Result<ProcessFile> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), text).unwrap();
    let (caller, env, only, overrides) = Default::default();
    ProcessFile::load(
        name,
        &LoadOptions { caller, folder: folder.path().into(), env, only, overrides },
    )
}

#[test]
fn every_spelling_of_a_key_and_a_value_means_the_same() {
    let text = "{pm2: {cmd: 'a.js', killTimeout: '4s', 'max-memory-restart': '1.5G', autorestart: 'no', max_restarts: 0}}";
    let settings = &load("a.json", text).unwrap().apps[0].spec.settings;
    assert_eq!(
        (settings.kill_timeout, settings.max_memory_restart),
        (Some(Millis(4000)), Some(Bytes(3 << 29)))
    );
    assert_eq!((settings.autorestart, settings.max_restarts), (Some(false), Some(0)));
}

#[test]
fn unknown_keys_get_the_nearest() {
    let warnings = load("a.yml", "script: a.js\ninstanses: 2\nmode: cluster\nzzz: 1\npmx: false")
        .unwrap()
        .warnings;
    let expected = [
        "a.yml:2: a: unknown key instanses is ignored; did you mean instances?",
        "a.yml:3: a: unknown key mode is ignored; did you mean exec_mode?",
        "a.yml:4: a: unknown key zzz is ignored",
    ];
    assert_eq!(warnings, expected);
}

#[test]
fn variables_keep_their_spelling() {
    let yaml = "script: a.js\nenv:\n  A: 1.10\n  B: 1e3\n  C: +44\n  D: 0x1F\n  E: 2030-01-02";
    let toml = "script = 'a.js'\nenv = { A = 1.10, B = 1e3, C = +44, D = 0x1F, E = 2030-01-02 }";
    for (name, text) in [("a.yml", yaml), ("a.toml", toml)] {
        let env = load(name, text).unwrap().apps.remove(0).spec.settings.env.unwrap();
        assert_eq!(
            Vec::from_iter(env.0.values()),
            ["1.10", "1e3", "+44", "0x1F", "2030-01-02"],
            "{name}"
        );
    }
}

#[test]
fn a_file_that_says_nothing_is_not_one_with_no_apps() {
    for (name, text) in [("a.json", "{}"), ("a.toml", ""), ("a.yml", ""), ("Procfile", "# web: x")]
    {
        assert!(load(name, text).is_err(), "{name}");
    }
    assert!(load("a.json", "{apps: []}").unwrap().apps.is_empty());
}

#[test]
fn names_are_made_unique_and_are_known_under_every_env() {
    let file = load("a.json", "[{script: 'a.js'}, {script: 'a.js'}, {name: 'b', script: 'a.js', append_env_to_name: true, envLive: {}}]").unwrap();
    assert_eq!((file.names, file.warnings), (vec!["a".into(), "a-2".into(), "b".into()], vec![]));
    assert!(file.other_names.contains(&"b-live".into()));
}

#[test]
fn deep_nesting_is_refused_in_every_format() {
    for depth in [40, 200_000] {
        let nested = "[".repeat(depth) + &"]".repeat(depth);
        for (name, before) in [("a.json", ""), ("a.yml", "a: "), ("a.toml", "a = ")] {
            assert!(load(name, &format!("{before}{nested}")).is_err(), "{name} at {depth}");
        }
    }
    assert!(load("a.json", &json!({"script": "[".repeat(100)}).to_string()).is_ok());
}

/// The same apps in each format, with decoys in comments.
fn render(apps: &[Vec<(&str, Value)>], rng: &mut Rng) -> [(&'static str, String); 3] {
    let mut lay_out =
        |open: &str, close: &str, comment: &str, line: &dyn Fn(&str, &Value) -> String| {
            let mut text = String::new();
            for app in apps {
                text += open;
                for (key, value) in app {
                    text += &format!("  {comment} {}\n", line("kill_timeout", &json!(1)))
                        .repeat(rng.usize(..2));
                    text += &format!("  {}\n", line(key, value));
                }
                text += close;
            }
            text
        };
    [
        (
            "a.json",
            format!(
                "[\n{}]",
                lay_out("{\n", "},\n", "//", &|key, value| format!("\"{key}\": {value},"))
            ),
        ),
        ("a.yml", lay_out("-\n", "", "#", &|key, value| format!("{key}: {value}"))),
        ("a.toml", lay_out("[[apps]]\n", "", "#", &|key, value| format!("{key} = {value}"))),
    ]
}

#[test]
fn a_bad_value_is_found_on_its_line_in_any_format() {
    for seed in 0..100 {
        let rng = &mut Rng::with_seed(seed);
        let count = rng.usize(1..6);
        let culprit = rng.usize(..count);
        let mut app = |number: usize| {
            let mut keys =
                vec![("name", json!(format!("app{number}"))), ("script", json!("http://a#b"))];
            let timeout = if number == culprit { json!("soon") } else { json!(5) };
            keys.extend((number == culprit || rng.bool()).then_some(("kill_timeout", timeout)));
            rng.shuffle(&mut keys);
            keys
        };
        let apps: Vec<_> = (0..count).map(&mut app).collect();
        for (name, text) in render(&apps, rng) {
            let line = text.lines().position(|line| line.contains("soon")).unwrap() + 1;
            let faults = load(name, &text).unwrap().faults;
            assert_eq!(faults.len(), 1, "seed {seed}: {faults:?}");
            assert!(
                faults[0]
                    .starts_with(&format!("{name}:{line}: app{culprit}: kill_timeout: expected")),
                "seed {seed}: {faults:?}"
            );
        }
    }
}

#[test]
fn a_procfile_keeps_any_command_and_no_text_makes_a_reader_panic() {
    let alphabet: Vec<char> = "ab:#/*'\"\\$ {}[],=-é".chars().collect();
    for seed in 0..500 {
        let rng = &mut Rng::with_seed(seed);
        let mut noise = || {
            (0..rng.usize(..20)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect::<String>()
        };
        let command = format!("x{}y", noise());
        let file = load("Procfile", &format!("# {}\r\n\r\nweb:\t {command}", noise())).unwrap();
        assert_eq!(file.apps[0].spec.settings.script, Some(command), "seed {seed}");

        let text = [noise(), noise(), noise()].join("\n");
        assert_eq!(
            line::without_comments(&text, seed % 2 == 0).matches('\n').count(),
            2,
            "seed {seed}"
        );
        for name in ["Procfile", "a.json", "a.yml", "a.toml", "nodemon.json"] {
            assert!(
                load(name, &text).err().is_none_or(|error| error.cause.starts_with(name)),
                "seed {seed}"
            );
        }
    }
}
