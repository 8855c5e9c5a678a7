//! The current binary lists, reverts and continues the deploys that the release has made.

use serde_json::{Value, json};

use super::upgrade::{install_current, released_sandbox, update};
use crate::harness::{LoadGenerator, Sandbox, assert_json_includes, http_get};

/// The machine that runs `pmr deploy`, and the host that it deploys to. Both start with the
/// released binary.
struct DeployMachines {
    /// Its folder is the git repository that the host fetches from.
    workstation: Sandbox,
    host: Sandbox,
}

impl DeployMachines {
    fn new() -> Self {
        let workstation = released_sandbox();
        let host = released_sandbox();

        // The stand-in for `ssh` runs its last argument in the host's home and environment. The
        // transport is not under test here, and this needs neither root nor an SSH server.
        let host_env = host.sh("export -p").stdout;
        let script = format!(
            r#"case " $* " in *" -G "*) exit ;; esac
            for line; do :; done
            {host_env}
            cd && exec sh -c "$line""#
        );
        workstation.write_script("../bin/ssh", &script);
        workstation.sh(
            "git init -q -b main && git config user.name Test && git config user.email t@example.org",
        );
        Self { workstation, host }
    }

    /// Commits and deploys a release that has `version` as its subject, in the file `version`, and
    /// in the app's variable `VERSION`.
    #[track_caller]
    fn deploy_version(&self, version: &str) {
        let app = json!({
            "name": "web", "script": "server.js", "instances": 2, "env": {"VERSION": version},
        });
        let live = json!({
            "host": "host", "repo": self.workstation.absolute_path(""), "ref": "origin/main",
            "path": "apps/site",
        });
        let process_file = json!({"apps": [app], "deploy": {"live": live}});
        self.workstation.write_file("pmr.json", process_file.to_string());
        self.workstation.write_file("version", version);
        self.workstation.sh(&format!("git add -A && git commit -q -m {version}"));

        self.workstation.ok("deploy pmr.json live");
        self.host.wait_until_serving();
        self.assert_serves(version);
    }

    #[track_caller]
    fn list_releases(&self) -> Value {
        self.workstation.ok("deploy pmr.json live list --json").json()
    }

    /// Checks the `current` link, and the folder and the settings of the workers.
    #[track_caller]
    fn assert_serves(&self, version: &str) {
        let host = &self.host;
        assert_eq!(host.read("site/current/version"), version);
        for slot in host.slots() {
            assert_eq!(host.read(slot.process.cwd().unwrap().join("version")), version);
            slot.assert_env(&[&format!("VERSION={version}")]);
        }
        assert!(host.workers().contains(&http_get(host.address, "/").unwrap()));
    }
}

#[test]
#[ignore = "second tier"]
fn the_releases_deploys_are_listed_reverted_and_continued() {
    let machines = DeployMachines::new();
    machines.deploy_version("v1");
    machines.deploy_version("v2");
    let released_list = machines.list_releases();
    assert_json_includes(&released_list, &json!([{"subject": "v2"}, {"subject": "v1"}]));
    let load = LoadGenerator::start(machines.host.address).with_keep_alive();

    update(&machines.host, &[]);
    // At this point the released `pmr deploy` talks to the current agent.
    assert_eq!(machines.list_releases(), released_list);
    install_current(&machines.workstation);
    assert_json_includes(&machines.list_releases(), &released_list);

    machines.workstation.ok("deploy pmr.json live revert");
    machines.assert_serves("v1");
    machines.deploy_version("v3");
    assert_json_includes(&machines.list_releases(), &json!([{"subject": "v3"}, {"subject": "v1"}]));
    load.assert_none_failed();
}

#[test]
#[ignore = "second tier"]
fn the_current_binary_deploys_to_a_host_that_has_the_release() {
    let machines = DeployMachines::new();
    machines.deploy_version("v1");

    install_current(&machines.workstation);

    machines.deploy_version("v2");
    assert_json_includes(&machines.list_releases(), &json!([{"subject": "v2"}, {"subject": "v1"}]));
    machines.workstation.ok("deploy pmr.json live revert");
    machines.assert_serves("v1");
}
