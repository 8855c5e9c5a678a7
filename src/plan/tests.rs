//! Resolves specs against a temporary project folder.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{LaunchCommand, Plan, RunFolder, SocketPassing};
use crate::Result;
use crate::spec::{CallerContext, ExecMode, Spec};
use crate::store::home::Home;

/// A project folder. Its `bin` is the whole `PATH`, and holds fakes of the usual interpreters.
struct PlanTestProject(TempDir);

impl PlanTestProject {
    fn new() -> Self {
        let project = Self(TempDir::new().unwrap());
        for name in ["node", "python3", "bash"] {
            project.write(&format!("bin/{name}"), "\x7fELF");
        }
        project.write("bin/npm", "#!/usr/bin/env node\n");
        project.write("app.js", "");
        project.write("app.py", "");
        project
    }

    /// Creates an executable file.
    fn write(&self, name: &str, text: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Resolves an app with these settings, whose `cwd` is relative to the project.
    fn resolve(&self, settings: Value) -> Result<LaunchCommand> {
        let plan = Plan::resolve(&self.spec(settings), &Home::at(self.0.path())?, None)?;
        Ok(plan.command)
    }

    fn resolve_in(&self, folder: RunFolder, settings: Value) -> Plan {
        let home = Home::at(self.0.path()).unwrap();
        Plan::resolve_in(&self.spec(settings), folder, &home, None).unwrap()
    }

    fn spec(&self, mut settings: Value) -> Spec {
        let root = self.0.path();
        let relative_cwd = settings["cwd"].as_str().unwrap_or("");
        settings["cwd"] = json!(root.join(relative_cwd));
        let settings = serde_json::from_value(settings).unwrap();

        let mut caller = CallerContext::default();
        caller.env.set("PATH", root.join("bin"));

        Spec { name: "app".into(), settings, caller, file: None, env_name: None }
    }

    /// Returns the app's argument vector as one line, with paths relative to the project.
    fn argv(&self, settings: Value) -> String {
        let root = format!("{}/", self.0.path().canonicalize().unwrap().display());
        self.resolve(settings).unwrap().argv.join(" ").replace(&root, "")
    }
}

#[test]
fn the_interpreter_comes_from_the_setting_the_shebang_or_the_extension() {
    let project = PlanTestProject::new();
    project.write("tool", "#!/usr/bin/env -S python3 -u\r\n");
    project.write("odd.js", "#!/usr/bin/env bash\n");
    project.write("moved.py", "#!/gone/python\n");
    project.write("www", "require('./app')\n");
    project.write("native", "\x7fELF");

    for (settings, argv) in [
        (json!({"script": "app.js", "node_args": ["-a"], "args": ["b"]}), "bin/node -a app.js b"),
        (json!({"script": "app"}), "bin/node app.js"),
        (json!({"script": "app.py"}), "bin/python3 app.py"),
        (json!({"script": "app.py", "interpreter": "bash"}), "bin/bash app.py"),
        (json!({"script": "app.py", "interpreter": "none"}), "app.py"),
        (json!({"script": "tool"}), "bin/python3 -u tool"),
        (json!({"script": "odd.js"}), "bin/bash odd.js"),
        (json!({"script": "moved.py"}), "bin/python3 moved.py"),
        (json!({"script": "www"}), "bin/node www"),
        (json!({"script": "native"}), "native"),
        (json!({"script": "npm", "args": ["start"]}), "bin/node bin/npm start"),
        (json!({"script": "a && b"}), "bin/bash -c a && b"),
        (json!({"script": "a b", "args": ["; c"]}), "bin/bash -c a b \"$@\" bin/bash ; c"),
    ] {
        assert_eq!(project.argv(settings), argv);
    }
}

#[test]
fn the_program_and_the_settings_decide_the_mode_and_socket_passing() {
    use ExecMode::{Cluster, Fork};
    use SocketPassing::{Activation, Intercept, NodeCluster};

    let project = PlanTestProject::new();
    let listen = json!([{"name": "web", "address": "[::]:80"}]);
    for (settings, expected) in [
        (json!({"script": "app.js"}), (Fork, SocketPassing::None)),
        (json!({"script": "app.js", "instances": 1}), (Cluster, NodeCluster)),
        (
            json!({"script": "app.js", "instances": 2, "exec_mode": "fork"}),
            (Fork, SocketPassing::None),
        ),
        (json!({"script": "app.py", "instances": 1}), (Fork, SocketPassing::None)),
        (json!({"script": "app.py", "instances": 2}), (Cluster, Intercept)),
        (json!({"script": "app.py", "instances": 0}), (Cluster, Intercept)),
        (json!({"script": "app.py", "exec_mode": "cluster"}), (Cluster, Intercept)),
        (json!({"script": "npm", "instances": 2}), (Cluster, Intercept)),
        (json!({"script": "bin/npm", "instances": 2}), (Cluster, Intercept)),
        (json!({"script": "app.py", "instances": 2, "listen": listen}), (Cluster, Activation)),
        (json!({"script": "app.py", "listen": listen}), (Fork, Activation)),
    ] {
        let command = project.resolve(settings.clone()).unwrap();
        assert_eq!((command.mode, command.hand_over), expected, "{settings}");
    }
}

#[test]
fn symlinks_to_a_release_folder_are_resolved() {
    let project = PlanTestProject::new();
    project.write("releases/1/app.js", "");
    project.write("releases/1/package.json", "\u{feff}{\"version\": \"1.2.3\"}");
    symlink("releases/1", project.0.path().join("current")).unwrap();

    assert_eq!(project.argv(json!({"script": "current/app.js"})), "bin/node releases/1/app.js");
    let command = project.resolve(json!({"script": "app.js", "cwd": "current"})).unwrap();
    assert!(command.cwd.ends_with("releases/1"));
    assert_eq!(command.version.as_deref(), Some("1.2.3"));
}

#[test]
fn errors_name_the_missing_script_interpreter_or_folder() {
    let project = PlanTestProject::new();
    project.write("app.rb", "");

    let cause = |settings| project.resolve(settings).unwrap_err().cause;
    assert!(cause(json!({"script": "gone.js"})).starts_with("script not found: gone.js"));
    assert!(cause(json!({"script": "app.rb"})).ends_with("app.rb needs ruby"));
    assert!(cause(json!({"script": "app.js", "cwd": "nowhere"})).contains("nowhere"));
}

#[test]
fn the_program_moves_into_a_frozen_copy_and_the_apps_files_stay() {
    let project = PlanTestProject::new();
    let root = project.0.path().canonicalize().unwrap();
    let at = |text: &str| text.replace('@', root.to_str().unwrap());
    project.write("work/.env", "FROM=work");
    project.write("other.conf", "");
    project.write("copy/.env", "FROM=copy");
    project.write("copy/venv/python", "\x7fELF");
    project.write("copy/venv/serve", &at("#!@/work/venv/python\n"));
    symlink("work", root.join("link")).unwrap();
    let copy = root.join("copy");

    let args =
        ["--c=@/link/a:@/work/b/", "@/work2", "@/work/../x", "unix:@/work/s", "../other.conf"];
    let settings = json!({
        "script": "serve", "cwd": "link", "args": args.map(at), "env_file": [".env"],
        "out_file": "out.log", "env": {"PATH": at("@/link/venv:@/bin"), "DATA": at("@/work/db")},
    });
    let Plan { command, env, logs, .. } =
        project.resolve_in(RunFolder::FrozenCopy(&copy), settings);

    let argv = "@/copy/venv/python @/copy/venv/serve --c=@/copy/a:@/copy/b/ @/work2 @/work/../x \
                unix:@/work/s @/work/../other.conf";
    assert_eq!(command.argv.join(" "), at(argv));
    assert_eq!((&command.cwd, &command.frozen_from), (&copy, &Some(root.join("work"))));
    assert_eq!(logs.paths(0).out, Some(root.join("work/out.log")));
    for (name, value) in
        [("PATH", "@/copy/venv:@/bin"), ("PWD", "@/copy"), ("DATA", "@/work/db"), ("FROM", "work")]
    {
        assert_eq!(env.get(name).unwrap(), &*at(value));
    }

    let settings = json!({"script": at("cd @/work && ./run"), "cwd": "work"});
    let plan = project.resolve_in(RunFolder::FrozenCopy(&copy), settings);
    assert_eq!(plan.command.argv[2], at("cd @/copy && ./run"));
}

#[test]
fn an_earlier_release_runs_as_if_the_symlink_still_led_there() {
    let project = PlanTestProject::new();
    let root = project.0.path().canonicalize().unwrap();
    for release in ["1", "2"] {
        project.write(&format!("releases/{release}/app.js"), "");
        project.write(&format!("releases/{release}/.env"), &format!("RELEASE={release}"));
    }
    symlink("releases/2", root.join("current")).unwrap();
    let earlier = root.join("releases/1");

    let current = project.0.path().join("current");
    let settings = json!({
        "script": current.join("app.js"), "cwd": "current", "env_file": [current.join(".env")],
    });
    let plan = project.resolve_in(RunFolder::EarlierRelease(&earlier), settings);
    assert_eq!(plan.command.script, earlier.join("app.js"));
    assert_eq!((plan.command.cwd, plan.command.frozen_from), (earlier, None));
    assert_eq!(plan.env.get("RELEASE").unwrap(), "1");
}
