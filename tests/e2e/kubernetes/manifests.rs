//! The contents of the exported manifests.

use serde_json::{Value, json};

use super::{EXAMPLES, container, export, pod_spec};
use crate::harness::{
    Sandbox, assert_contains, assert_has_line, assert_json_includes, assert_not_contains,
};

/// Returns apps that use every setting, with arguments that YAML could misread as other values.
fn apps_with_every_setting() -> Value {
    let ambiguous_in_yaml = [
        "on",
        "No",
        "y",
        "null",
        "~",
        "1e3",
        "0x1f",
        "010",
        "1_000",
        "12:30",
        "2030-01-02",
        "",
        " a",
        "a: b",
        "a #b",
        "a\nb\n",
        "\n",
        "a\r\n\tb",
        "=",
        "<<",
        "- a",
        "\u{85}\u{2028}\u{feff}\u{7f}é",
        "'\"\\",
        "---",
    ];
    let mut apps: Value = serde_json::from_str(
        r#"[
        {
            "name": "Front Desk", "script": "server.js", "namespace": "Shop.North", "instances": "max",
            "node_args": ["--title", "two words"], "interpreter": "node", "sticky": true,
            "listen": ["admin=127.0.0.1:9000"], "port": 8080, "wait_ready": true, "surge": 2,
            "health_check": {"tcp": true, "healthy_threshold": 2}, "unhandled_rejections": "exit",
            "drain_timeout": "30s", "kill_timeout": 1500, "kill_signal": "TERM", "treekill": false,
            "kill_mode": "all", "close_keep_alive": false, "tty": true,
            "shutdown_with_message": true, "listen_timeout": "10m", "settle_time": 0, "min_uptime": "5s",
            "restart_delay": 10, "exp_backoff_restart_delay": 100, "max_restarts": 9, "stop_exit_codes": [0, 3],
            "cron_restart": "0 4 * * *", "max_memory_restart": "1.5G", "time": true, "log_type": "json",
            "log_date_format": "HH:mm", "disable_logs": true, "env_command": "sops -d secrets.env",
            "env": {"not a name": "x", "ON": "on"}, "watch": true, "user": "www-data", "out_file": "out.log",
            "log_retain": 3, "transports": "https://hooks.example.org/hunter2", "depends_on": "4 migrate",
            "instance_var": "SLOT", "pid_file": "a.pid", "filter_env": true
        },
        {"name": "4 migrate", "script": "npm run migrate", "autorestart": false, "instances": 2},
        {"name": "mailer", "script": "server.py", "autostart": false},
        {"name": "sweep", "script": "date", "cron_restart": "30 0 3 * * 7", "autorestart": false, "env": {"TZ": "asia/tokyo"}},
        {"name": "month's end", "script": "date", "cron_restart": "0 0 L * *", "autorestart": false}
    ]"#,
    ).unwrap();
    apps[0]["args"] = json!(ambiguous_in_yaml);
    apps
}

/// Describes each object as `KIND NAME`.
fn kinds_and_names(objects: &[Value]) -> Vec<String> {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let describe =
        |object: &Value| text(&object["kind"]) + " " + &text(&object["metadata"]["name"]);
    objects.iter().map(describe).collect()
}

#[test]
fn probation_delays_the_rollout_and_hooks_and_frozen_copies_are_left_out_with_a_reason() {
    let pmr = Sandbox::new();
    let app = json!({
        "script": "server.js", "probation": "40s", "pre_start": "migrate", "post_start": "smoke",
        "post_stop": "clean", "hook_timeout": "1m", "keep_releases": 3, "shared": ["uploads/"],
        "disposable": ["tmp/"],
    });
    pmr.write_file("apps.json", json!([app]).to_string());
    let (objects, notes) = export(&pmr, "apps.json");

    assert_eq!(objects[0]["spec"]["minReadySeconds"], 40);
    assert_not_contains(&container(&objects[0]).to_string(), "migrate");
    assert_has_line(&notes, &["probation", "kubectl rollout undo"]);
    assert_has_line(&notes, &["not carried over: pre_start", "Job"]);
    assert_has_line(&notes, &["keep_releases", "shared", "disposable", "an image does not change"]);
    for key in ["post_start", "post_stop", "hook_timeout"] {
        assert_contains(&notes, &format!("not carried over: {key};"));
    }
}

#[test]
fn the_example_has_a_deployment_a_service_an_autoscaler_and_a_cron_job() {
    let (objects, _) = export(&Sandbox::new(), &format!("{EXAMPLES}/pmr.toml --env production"));
    let expected =
        ["Deployment hello", "Service hello", "HorizontalPodAutoscaler hello", "CronJob nightly"];
    assert_eq!(kinds_and_names(&objects), expected);

    let rolling = json!({"rollingUpdate": {"maxUnavailable": 0}});
    assert_json_includes(&objects[0]["spec"], &json!({"replicas": null, "strategy": rolling}));
    let probe = json!({"httpGet": {"path": "/", "port": 3000}, "periodSeconds": 5});
    assert_json_includes(
        container(&objects[0]),
        &json!({
            "image": "example.org/app:1", "readinessProbe": probe, "livenessProbe": probe,
            "resources": {"limits": {"memory": "300Mi"}},
            "command": ["pmr", "runtime", "--name=hello", "--cluster", "--max-restarts=3", "--drain-timeout=10s", "hello.js"],
        }),
    );
    assert_eq!(pod_spec(&objects[0])["terminationGracePeriodSeconds"], 5 + 10 + 5 + 5);

    let labels = &objects[0]["spec"]["template"]["metadata"]["labels"];
    assert_json_includes(
        &objects[1]["spec"],
        &json!({"selector": labels, "ports": [{"targetPort": 3000}]}),
    );

    let metric = json!({"resource": {"target": {"averageValue": "700m"}}});
    assert_json_includes(
        &objects[2]["spec"],
        &json!({"minReplicas": 2, "maxReplicas": 8, "metrics": [metric]}),
    );

    assert_json_includes(
        &objects[3]["spec"],
        &json!({"schedule": "0 3 * * *", "timeZone": "Europe/Paris"}),
    );
}

#[test]
fn every_setting_is_exported_or_reported_as_left_out() {
    let pmr = Sandbox::new();
    pmr.write_file("all.json", apps_with_every_setting().to_string());
    let (objects, notes) = export(&pmr, "all.json --silent");

    let kinds = kinds_and_names(&objects);
    assert_eq!(kinds[..2], ["Deployment front-desk", "Service front-desk"]);
    assert!(kinds[2].starts_with("Job app-4-migrate-"), "{kinds:?}");
    assert_eq!(kinds[3..], ["Deployment mailer", "CronJob sweep"]);

    assert_json_includes(&objects[0]["spec"], &json!({"replicas": 4, "minReadySeconds": 5}));
    assert_eq!(pod_spec(&objects[0])["terminationGracePeriodSeconds"], 5 + 30 + 2 + 5);
    let ports = json!([{"port": 8080}, {"port": 9000}]);
    assert_json_includes(
        &objects[1]["spec"],
        &json!({"sessionAffinity": "ClientIP", "ports": ports}),
    );

    assert_eq!(objects[3]["spec"]["replicas"], 0);
    assert_json_includes(
        &objects[4]["spec"],
        &json!({"schedule": "0 3 * * 0", "timeZone": "Asia/Tokyo"}),
    );

    let left_out = [
        "watch",
        "user",
        "out_file",
        "log_retain",
        "transports",
        "depends_on",
        "instance_var",
        "pid_file",
        "filter_env",
        "not a name",
    ];
    for key in left_out {
        assert_has_line(&notes, &["Front Desk: not carried over", key]);
    }
    assert_has_line(&notes, &["Front Desk", "a Secret called front-desk", "env_command"]);
    assert_has_line(&notes, &["mailer: it has no Service"]);
    assert_has_line(&notes, &["month's end: it is left out"]);
    assert_not_contains(&format!("{}{notes}", json!(objects)), "hunter2");

    // `pmr start` takes the same arguments as the container's `pmr runtime`, and the saved list
    // shows the settings that those arguments result in.
    let words = container(&objects[0])["command"].as_array().unwrap()[2..].iter();
    let args = shlex::try_join(words.map(|word| word.as_str().unwrap())).unwrap();
    pmr.sh(&format!(
        "pmr start --no-autostart {} && pmr save",
        args.replace("=9000", &format!("={}", pmr.address))
    ));
    let saved: Value = serde_json::from_str(&pmr.read(pmr.home().join("snapshot.json"))).unwrap();
    let exported = &saved["apps"][0]["spec"]["settings"];
    let original = &pmr.checked_apps("all.json --only 'Front Desk'")[0]["settings"];

    for key in [
        "args",
        "node_args",
        "interpreter",
        "wait_ready",
        "unhandled_rejections",
        "drain_timeout",
        "kill_timeout",
        "kill_signal",
        "kill_mode",
        "close_keep_alive",
        "tty",
        "treekill",
        "shutdown_with_message",
        "listen_timeout",
        "settle_time",
        "min_uptime",
        "restart_delay",
        "exp_backoff_restart_delay",
        "max_restarts",
        "stop_exit_codes",
        "cron_restart",
        "time",
        "log_type",
        "log_date_format",
        "disable_logs",
    ] {
        assert!(
            !original[key].is_null() && exported[key] == original[key],
            "{key}: {}",
            exported[key]
        );
    }
}

#[test]
fn invalid_input_prints_no_manifest() {
    let pmr = Sandbox::new();
    pmr.write_file("app.json", r#"[{"script": "a.js"}, {"script": "b.js", "instances": "many"}]"#);
    for (args, expected_error) in [
        ("app.json --image i", "instances"),
        ("app.json --image 'a b'", "--image"),
        ("app.json", "--image"),
    ] {
        let output = pmr.fails(&format!("export kubernetes {args}"));
        assert_contains(&output.stderr, expected_error);
        assert_eq!(output.stdout, "");
    }
}

#[test]
#[ignore = "second tier"]
fn manifests_pass_strict_validation_and_their_yaml_equals_their_json() {
    const AS_JSON: &str =
        "import json, sys, yaml; json.dump(list(yaml.safe_load_all(sys.stdin)), sys.stdout)";
    let pmr = Sandbox::new();
    pmr.write_file("all.json", apps_with_every_setting().to_string());
    pmr.write_file("Procfile", "release: date\nweb: node server.js\n");

    let validate = |version| {
        format!(
            "python-with-kubernetes-validate -m kubernetes_validate --strict {version} out.yaml"
        )
    };

    for args in [&format!("{EXAMPLES}/pmr.toml --env production"), "all.json", "Procfile"] {
        pmr.ok(&format!("export kubernetes {args} --image example.org/app:1 >out.yaml"));
        let (objects, _) = export(&pmr, args);
        for version in ["-k 1.30", ""] {
            assert_eq!(pmr.sh(&validate(version)).stdout.matches("passed").count(), objects.len());
        }
        let parsed = pmr.sh(&format!("python-with-kubernetes-validate -c '{AS_JSON}' <out.yaml"));
        assert_eq!(parsed.json(), json!(objects));
    }

    // A misspelt field must fail, or the validation above would prove nothing.
    pmr.sh("sed -i s/minReadySeconds/minReadySecs/ out.yaml");
    pmr.spawn_shell(&validate("")).fails();
}

#[test]
fn manifests_have_no_local_paths_and_harmless_values_are_not_taken_for_secrets() {
    let mut pmr = Sandbox::new();
    pmr.write_file(".env", "A='quoted'");
    pmr.write_file(
        "app.config.js",
        r#"Object.assign(process.env, { APP_NAME: 'server', STAGE: 'production', PIN_KEY: '12345' });
        module.exports = { name: 'app', script: `node ${__dirname}/server.js --bind 127.0.0.1:$PORT`,
          port: 80, autorestart: false, env_file: '.env', health_check: { command: `${__dirname}/check.sh` },
          env: { NODE_ENV: 'production', DATA: `${__dirname}/data`, PATH: process.env.PATH,
            BYPASS_CACHE: true, CODE: process.env.PIN_KEY } }"#,
    );

    let (objects, notes) = export(&pmr, "app.config.js");
    assert_eq!(kinds_and_names(&objects), ["Deployment app", "Service app"]);
    assert_not_contains(&objects[0].to_string(), &pmr.absolute_path(""));
    assert_contains(&objects[0].to_string(), "node ./server.js");
    let expected_notes =
        ["with APP_NAME, CODE, PIN_KEY, STAGE, the", "over: PATH", "loopback", "misread .env"];
    for note in expected_notes {
        assert_contains(&notes, note);
    }

    pmr.set_env("POSTGRES_PASSWORD", "postgres");
    pmr.write_file("app.json", r#"{"script": "a.js", "env": {"DB_HOST": "postgres"}}"#);
    let (_, notes) = export(&pmr, "app.json");
    assert_not_contains(&notes, "Secret");
}
