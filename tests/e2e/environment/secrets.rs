//! Secrets reach the app, but pmr does not print them, and stores them in as few files as possible.

use std::os::unix::fs::MetadataExt;

use super::write_app_file;
use crate::harness::{Sandbox, assert_contains, assert_not_contains};

/// Starts an app that has a secret from each source. Every secret is `hush-` and the name of its
/// source.
fn app_with_secrets() -> Sandbox {
    let pmr = Sandbox::new();
    pmr.write_file(".env", "SIGNING_KEY=hush-file\n");
    pmr.write_file("sealed", "MY_SECRET_WORD=hush-command\n");
    write_app_file(
        &pmr,
        "env_file: .env, env_command: cat sealed, env: {
            DB_PASSWORD: hush-env, DB_URL: 'postgres://me:hush-url@localhost/shop', SHADE: teal }",
    );
    pmr.sh("API_TOKEN=hush-shell pmr start app.yml");
    pmr
}

#[test]
fn secrets_are_masked_unless_revealed() {
    let pmr = app_with_secrets();
    pmr.slot().assert_env(&["API_TOKEN=hush-shell", "SIGNING_KEY=hush-file"]);

    for command in ["env 0", "jlist", "prettylist", "check app.yml", "check app.yml --json"] {
        let masked = pmr.ok(command).stdout;
        assert_not_contains(&masked, "hush");
        for part in ["teal", "DB_PASSWORD", "@localhost/shop"] {
            assert_contains(&masked, part);
        }

        let revealed = pmr.ok(&format!("{command} --reveal")).stdout;
        for secret in ["hush-file", "hush-env", "hush-url"] {
            assert_contains(&revealed, secret);
        }
    }

    assert_not_contains(&pmr.ok("describe app").stdout, "hush");
}

#[test]
fn secrets_in_arguments_are_masked_too() {
    let pmr = Sandbox::new();
    let args = "[--password=hush-pair, --token, hush-word, 'db://me:hush-url@host', teal]";
    pmr.write_file("app.yml", format!("script: idle.sh\nsettle_time: 0\nargs: {args}"));
    pmr.ok("start app.yml");

    for command in ["jlist", "list --json", "describe 0", "check app.yml", "check app.yml --json"] {
        let masked = pmr.ok(command).stdout;
        assert_not_contains(&masked, "hush");
        assert_contains(&masked, "teal");
    }

    for command in ["jlist --reveal", "check app.yml --reveal"] {
        assert_contains(&pmr.ok(command).stdout, "hush-word");
    }
}

#[test]
fn a_changed_secret_is_not_shown_as_a_difference() {
    let pmr = app_with_secrets();
    write_app_file(&pmr, "env: { DB_PASSWORD: hush-new }");
    for command in ["check app.yml", "check app.yml --json", "reload app.yml"] {
        let output = pmr.ok(command);
        assert_not_contains(&(output.stdout + &output.stderr), "hush");
    }

    pmr.slot().assert_env(&["DB_PASSWORD=hush-new"]);
    assert_not_contains(&pmr.sh("cat $PMR_HOME/*.log").stdout, "hush");
}

#[test]
fn the_saved_list_is_private_and_names_env_files_instead_of_their_values() {
    let pmr = app_with_secrets();
    pmr.ok("save");

    let snapshot = pmr.home().join("snapshot.json");
    assert_eq!(snapshot.metadata().unwrap().mode() & 0o777, 0o600);
    let saved = pmr.read(snapshot);
    assert_contains(&saved, ".env");
    assert_not_contains(&saved, "hush-file");
    assert_not_contains(&saved, "hush-command");

    pmr.ok("kill");
    pmr.write_file(".env", "SIGNING_KEY=rotated\n");
    pmr.ok("resurrect");
    let expected = ["API_TOKEN=hush-shell", "SIGNING_KEY=rotated", "MY_SECRET_WORD=hush-command"];
    pmr.slot().assert_env(&expected);
}
