//! pmr resolves a `current` symlink again at each restart and reload, wherever the link occurs in
//! the app's path.

use crate::harness::Sandbox;

/// Runs `start_line` and then each of `later_lines`. Before each line, it points `current` to a new
/// release. After each line, it asserts that the app runs from that release.
fn assert_follows_symlink(start_line: &str, later_lines: [&str; 2]) {
    let pmr = Sandbox::new();
    let publish_release = |number: usize| {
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

    for (number, line) in [start_line].into_iter().chain(later_lines).enumerate() {
        publish_release(number);
        pmr.sh(line);

        let slot = pmr.slot();
        assert_eq!(slot.process.cwd(), Some(pmr.folder().join(format!("releases/{number}"))));
        slot.assert_env(&[&format!("RELEASE={number}")]);
        pmr.wait_for_log("app-out.log", &format!("code {number}"));
    }
}

const RESTART_AND_RELOAD_BY_NAME: [&str; 2] = ["pmr restart app", "pmr reload app"];

#[test]
fn a_symlink_in_the_callers_pwd_is_followed() {
    assert_follows_symlink(
        "cd current && pmr start app.sh --env-file .env --settle-time 0",
        RESTART_AND_RELOAD_BY_NAME,
    );
}

#[test]
fn a_symlink_in_the_cwd_flag_is_followed() {
    assert_follows_symlink(
        "pmr start app.sh --cwd current --env-file .env --settle-time 0",
        RESTART_AND_RELOAD_BY_NAME,
    );
}

#[test]
fn a_symlink_in_the_path_of_a_process_file_is_followed() {
    assert_follows_symlink(
        "pmr start current/app.yml",
        ["pmr reload app", "pmr reload current/app.yml"],
    );
}

#[test]
fn a_symlink_is_followed_when_a_deploy_script_loads_a_file_that_uses_dirname() {
    let deploy = "cd current && pmr startOrReload app.config.js";
    assert_follows_symlink(deploy, [deploy, deploy]);
}

#[test]
fn a_pwd_variable_that_is_not_the_working_directory_is_ignored() {
    let pmr = Sandbox::new();
    pmr.sh(
        "mkdir stale && cp idle.sh stale && env PWD=$PWD/stale pmr start idle.sh --settle-time 0",
    );
    assert_eq!(pmr.slot().process.cwd(), Some(pmr.folder()));
}
