//! Resolves specs against a temporary project folder.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{LaunchCommand, Plan, SocketPassing};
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
    fn resolve(&self, mut settings: Value) -> Result<LaunchCommand> {
        let root = self.0.path();
        let relative_cwd = settings["cwd"].as_str().unwrap_or("");
        settings["cwd"] = json!(root.join(relative_cwd));
        let settings = serde_json::from_value(settings).unwrap();

        let mut caller = CallerContext::default();
        caller.env.set("PATH", root.join("bin"));

        let spec = Spec { name: "app".into(), settings, caller, file: None, env_name: None };
        let plan = Plan::resolve(&spec, &Home::at(root)?, None)?;
        Ok(plan.command)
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
