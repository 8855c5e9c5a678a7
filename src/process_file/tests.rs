//! Loads process files of each format from a temporary folder.

use fastrand::Rng;
use serde_json::{Value, json};

use super::{LoadOptions, ProcessFile, comments};
use crate::Result;
use crate::spec::{Bytes, CallerContext, Millis, Settings};

/// Writes `text` to a file called `name`, and loads that file without any flags.
fn load(name: &str, text: &str) -> Result<ProcessFile> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), text).unwrap();

    let options = LoadOptions {
        caller: CallerContext::default(),
        folder: folder.path().into(),
        env: None,
        only: Vec::new(),
        overrides: Settings::default(),
    };
    ProcessFile::load(name, &options)
}

#[test]
fn keys_and_values_have_several_spellings() {
    let text = "{pm2: {cmd: 'a.js', killTimeout: '4s', 'max-memory-restart': '1.5G', \
                autorestart: 'no', max_restarts: 0}}";
    let file = load("a.json", text).unwrap();

    let settings = &file.apps[0].spec.settings;
    assert_eq!(settings.kill_timeout, Some(Millis(4000)));
    assert_eq!(settings.max_memory_restart, Some(Bytes(3 << 29)));
    assert_eq!(settings.autorestart, Some(false));
    assert_eq!(settings.max_restarts, Some(0));
}

#[test]
fn the_warning_for_an_unknown_key_suggests_a_setting() {
    let text = "script: a.js\ninstanses: 2\nmode: cluster\nzzz: 1\npmx: false";
    let expected = [
        "a.yml:2: a: unknown key instanses is ignored; did you mean instances?",
        "a.yml:3: a: unknown key mode is ignored; did you mean exec_mode?",
        "a.yml:4: a: unknown key zzz is ignored",
    ];
    assert_eq!(load("a.yml", text).unwrap().warnings, expected);
}

#[test]
fn variables_keep_their_spelling() {
    let yaml = "script: a.js\nenv:\n  A: 1.10\n  B: 1e3\n  C: +44\n  D: 0x1F\n  E: 2030-01-02";
    let toml = "script = 'a.js'\nenv = { A = 1.10, B = 1e3, C = +44, D = 0x1F, E = 2030-01-02 }";
    for (name, text) in [("a.yml", yaml), ("a.toml", toml)] {
        let file = load(name, text).unwrap();
        let env = file.apps[0].spec.settings.env.as_ref().unwrap();
        let values: Vec<&String> = env.0.values().collect();
        assert_eq!(values, ["1.10", "1e3", "+44", "0x1F", "2030-01-02"], "{name}");
    }
}

#[test]
fn an_empty_file_is_an_error_but_an_empty_list_of_apps_is_not() {
    let empty_files = [("a.json", "{}"), ("a.toml", ""), ("a.yml", ""), ("Procfile", "# web: x")];
    for (name, text) in empty_files {
        assert!(load(name, text).is_err(), "{name}");
    }
    assert!(load("a.json", "{apps: []}").unwrap().apps.is_empty());
}

#[test]
fn default_names_are_made_unique_and_names_under_other_envs_are_listed() {
    let text = "[{script: 'a.js'}, {script: 'a.js'}, \
                {name: 'b', script: 'a.js', append_env_to_name: true, envLive: {}}]";
    let file = load("a.json", text).unwrap();

    assert_eq!(file.names, ["a", "a-2", "b"]);
    assert_eq!(file.warnings, Vec::<String>::new());
    assert!(file.other_names.contains(&"b-live".into()));
}

#[test]
fn every_format_allows_exactly_32_levels() {
    for (name, template) in [
        ("a.json", "{script: 'a.js', x: NESTED}"),
        ("a.yml", "script: a.js\nx: NESTED"),
        ("a.toml", "script = 'a.js'\nx = NESTED"),
    ] {
        for (innermost, its_depth) in [("0", 0), ("[]", 1), ("{}", 1)] {
            let is_accepted = |depth: usize| {
                // The app's own table is the first level.
                let lists = depth - 1 - its_depth;
                let nested = "[".repeat(lists) + innermost + &"]".repeat(lists);
                load(name, &template.replace("NESTED", &nested)).is_ok()
            };
            assert!(is_accepted(32) && !is_accepted(33), "{name} around {innermost}");
        }
    }
}

#[test]
fn deep_nesting_is_refused_in_every_format() {
    for depth in [40, 200_000] {
        let nested = "[".repeat(depth) + &"]".repeat(depth);
        for (name, prefix) in [("a.json", ""), ("a.yml", "a: "), ("a.toml", "a = ")] {
            assert!(load(name, &format!("{prefix}{nested}")).is_err(), "{name} at {depth}");
        }
    }

    let brackets_in_a_string = json!({"script": "[".repeat(100)}).to_string();
    assert!(load("a.json", &brackets_in_a_string).is_ok());
}

/// The keys and values of one app, in the order in which they are written.
type TestAppEntries = Vec<(&'static str, Value)>;

/// How a list of apps is written in one format.
struct TestFileSyntax {
    file_name: &'static str,
    file_start: &'static str,
    file_end: &'static str,
    app_start: &'static str,
    app_end: &'static str,
    comment_marker: &'static str,
    format_entry: fn(&str, &Value) -> String,
}

const SYNTAXES: [TestFileSyntax; 3] = [
    TestFileSyntax {
        file_name: "a.json",
        file_start: "[\n",
        file_end: "]",
        app_start: "{\n",
        app_end: "},\n",
        comment_marker: "//",
        format_entry: |key, value| format!("\"{key}\": {value},"),
    },
    TestFileSyntax {
        file_name: "a.yml",
        file_start: "",
        file_end: "",
        app_start: "-\n",
        app_end: "",
        comment_marker: "#",
        format_entry: |key, value| format!("{key}: {value}"),
    },
    TestFileSyntax {
        file_name: "a.toml",
        file_start: "",
        file_end: "",
        app_start: "[[apps]]\n",
        app_end: "",
        comment_marker: "#",
        format_entry: |key, value| format!("{key} = {value}"),
    },
];

impl TestFileSyntax {
    /// Writes `apps`, with commented-out `kill_timeout` keys at random to mislead the line search.
    fn render(&self, apps: &[TestAppEntries], rng: &mut Rng) -> String {
        let decoy = (self.format_entry)("kill_timeout", &json!(1));
        let mut text = self.file_start.to_owned();
        for app in apps {
            text += self.app_start;
            for (key, value) in app {
                if rng.bool() {
                    text += &format!("  {} {decoy}\n", self.comment_marker);
                }
                text += &format!("  {}\n", (self.format_entry)(key, value));
            }
            text += self.app_end;
        }
        text + self.file_end
    }
}

/// Returns `count` apps with shuffled keys. The app at `invalid_index` has `kill_timeout = "soon"`.
fn random_apps(count: usize, invalid_index: usize, rng: &mut Rng) -> Vec<TestAppEntries> {
    let mut apps = Vec::new();
    for index in 0..count {
        // The script contains two comment markers.
        let mut app = vec![("name", json!(format!("app{index}"))), ("script", json!("http://a#b"))];
        if index == invalid_index {
            app.push(("kill_timeout", json!("soon")));
        } else if rng.bool() {
            app.push(("kill_timeout", json!(5)));
        }
        rng.shuffle(&mut app);
        apps.push(app);
    }
    apps
}

#[test]
fn an_invalid_value_is_reported_with_its_line_in_every_format() {
    for seed in 0..100 {
        let rng = &mut Rng::with_seed(seed);
        let count = rng.usize(1..6);
        let invalid_index = rng.usize(..count);
        let apps = random_apps(count, invalid_index, rng);

        for syntax in SYNTAXES {
            let name = syntax.file_name;
            let text = syntax.render(&apps, rng);
            let line = text.lines().position(|line| line.contains("soon")).unwrap() + 1;
            let expected = format!("{name}:{line}: app{invalid_index}: kill_timeout: expected");

            let errors = load(name, &text).unwrap().faults;
            assert_eq!(errors.len(), 1, "seed {seed}: {errors:?}");
            assert!(errors[0].starts_with(&expected), "seed {seed}: {errors:?}");
        }
    }
}

/// Returns a short line, made mostly of characters that are special in some format.
fn random_line(rng: &mut Rng) -> String {
    let alphabet: Vec<char> = "ab:#/*'\"\\$ {}[],=-é".chars().collect();
    (0..rng.usize(..20)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
}

fn three_random_lines(rng: &mut Rng) -> String {
    [random_line(rng), random_line(rng), random_line(rng)].join("\n")
}

#[test]
fn a_procfile_keeps_any_command_unchanged() {
    for seed in 0..500 {
        let rng = &mut Rng::with_seed(seed);
        let command = format!("x{}y", random_line(rng));
        let text = format!("# {}\r\n\r\nweb:\t {command}", random_line(rng));

        let file = load("Procfile", &text).unwrap();
        assert_eq!(file.apps[0].spec.settings.script, Some(command), "seed {seed}");
    }
}

#[test]
fn stripping_comments_keeps_every_newline() {
    for seed in 0..500 {
        let text = three_random_lines(&mut Rng::with_seed(seed));
        for strip in [comments::strip_comments, comments::strip_json_comments_and_strings] {
            assert_eq!(strip(&text).matches('\n').count(), 2, "seed {seed}");
        }
    }
}

#[test]
fn random_text_either_loads_or_gives_an_error_that_names_the_file() {
    for seed in 0..500 {
        let text = three_random_lines(&mut Rng::with_seed(seed));
        for name in ["Procfile", "a.json", "a.yml", "a.toml", "nodemon.json"] {
            if let Err(error) = load(name, &text) {
                assert!(error.cause.starts_with(name), "seed {seed}");
            }
        }
    }
}
