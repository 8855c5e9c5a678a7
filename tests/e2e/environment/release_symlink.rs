//! A `current` symlink is followed afresh, however the app came to be behind it.

use crate::harness::Sandbox;

/// Starts with `line`, and then runs each of `commands` after moving the link to a new release.
fn follows(line: &str, commands: [&str; 2]) {
    let pmr = Sandbox::new();
    let release = |number: usize| {
        let folder = format!("releases/{number}");
        pmr.write_file(&format!("{folder}/app.sh"), format!("echo code {number}; exec sleep 600"));
        pmr.write_file(&format!("{folder}/.env"), format!("RELEASE={number}"));
        pmr.write_file(
            &format!("{folder}/app.yml"),
            "{ script: app.sh, env_file: .env, settle_time: 0 }",
        );
        pmr.write_file(
            &format!("{folder}/app.config.js"),
            "module.exports = { script: 'app.sh', cwd: __dirname,
                env_file: '.env', settle_time: 0 }",
        );
        pmr.sh(&format!("ln -sfn {folder} current"));
    };
    for (number, line) in [line].into_iter().chain(commands).enumerate() {
        release(number);
        pmr.sh(line);
        let slot = pmr.slot();
        assert_eq!(slot.process.cwd(), Some(pmr.folder().join(format!("releases/{number}"))));
        slot.assert_env(&[&format!("RELEASE={number}")]);
        pmr.wait_for_log("app-out.log", &format!("code {number}"));
    }
}

const BY_NAME: [&str; 2] = ["pmr restart app", "pmr reload app"];

#[test]
fn in_the_callers_pwd() {
    follows("cd current && pmr start app.sh --env-file .env --settle-time 0", BY_NAME);
}

#[test]
fn in_the_cwd_flag() {
    follows("pmr start app.sh --cwd current --env-file .env --settle-time 0", BY_NAME);
}

#[test]
fn in_the_path_of_a_process_file() {
    follows("pmr start current/app.yml", ["pmr reload app", "pmr reload current/app.yml"]);
}

#[test]
fn in_a_deploy_script_whose_file_uses_dirname() {
    let deploy = "cd current && pmr startOrReload app.config.js";
    follows(deploy, [deploy, deploy]);
}

#[test]
fn a_pwd_that_is_not_the_present_folder_is_not_believed() {
    let pmr = Sandbox::new();
    pmr.sh(
        "mkdir stale && cp idle.sh stale && env PWD=$PWD/stale pmr start idle.sh --settle-time 0",
    );
    assert_eq!(pmr.slot().process.cwd(), Some(pmr.folder()));
}
