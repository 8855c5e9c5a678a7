//! The formats of process files: their languages, top-level structures and encodings.

use serde_json::json;

use super::resolve;
use crate::harness::{Sandbox, assert_contains, assert_json_includes};

// These constants all describe the same app.
const TOML: &str = "# A comment
[[apps]]
name = 'café'
script = 'server.js'
instances = 2
env = { TIER = 7 }
";
const YAML: &str = "# A comment
apps:
  - name     : 'café'   # padded
    script   : ./server.js
    instances: 2
    env:
      TIER: 7
";
const LOOSE_JSON: &str = "{
  /* Not strictly JSON. */
  apps: [
    {
      name: 'café', // ещё один
      \"script\": \"server.js\",
      // cwd: 'nowhere',
      instances: 2,
      env: { TIER: 7, },
    },
  ],
}";
const APP: &str = "{ name: 'café', script: 'server.js', instances: 2, env: { TIER: 3 + 4 } }";

/// Writes a file, and asserts that it describes the same app as the constants above.
#[track_caller]
fn assert_resolves_to_sample_app(pmr: &Sandbox, file: &str, content: impl AsRef<[u8]>) {
    println!("{file}");
    let app = json!({ "name": "café", "mode": "cluster", "instances": 2, "env": { "TIER": "7" } });
    assert_json_includes(&resolve(pmr, file, content), &json!([app]));
}

#[test]
fn toml_yaml_and_loose_json_describe_the_same_app() {
    let pmr = Sandbox::new();
    for (file, content) in [
        ("a.toml", TOML),
        ("a.yml", YAML),
        ("a.yaml", YAML),
        ("a.json", LOOSE_JSON),
        ("a.json5", LOOSE_JSON),
    ] {
        assert_resolves_to_sample_app(&pmr, file, content);
    }
}

#[test]
fn javascript_may_export_in_any_way() {
    let pmr = Sandbox::new();
    for (file, content) in [
        ("plain.config.js", format!("module.exports = {{ apps: [{APP}] }};")),
        ("list.config.cjs", format!("module.exports = [{APP}];")),
        ("named.config.mjs", format!("export const apps = [{APP}];")),
        ("default.config.mjs", format!("export default {{ apps: [{APP}] }};")),
        ("promise.config.mjs", format!("export default Promise.resolve({{ apps: [{APP}] }});")),
        // The extension of these files does not match their module syntax.
        ("default.config.js", format!("export default {{ apps: [{APP}] }};")),
        ("both.config.js", format!("export const apps = [{APP}]; export default {{ apps }};")),
        ("common.config.mjs", format!("module.exports = {{ apps: [{APP}] }};")),
    ] {
        assert_resolves_to_sample_app(&pmr, file, content);
    }

    pmr.write_file("package.json", r#"{"type": "module"}"#);
    assert_resolves_to_sample_app(
        &pmr,
        "typed.config.js",
        format!("module.exports = {{ apps: [{APP}] }};"),
    );
}

#[test]
fn every_top_level_shape_works() {
    let pmr = Sandbox::new();
    let app =
        json!({ "name": "café", "script": "server.js", "instances": "2", "env": {"TIER": 7} });
    for shape in [
        json!({ "apps": [app] }),
        json!({ "pm2": [app] }),
        json!({ "apps": app }),
        json!([app]),
        app,
    ] {
        // JSON is also valid YAML.
        assert_resolves_to_sample_app(&pmr, "shape.json", shape.to_string());
        assert_resolves_to_sample_app(&pmr, "shape.yml", shape.to_string());
    }
}

#[test]
fn byte_order_marks_utf16_and_crlf_are_accepted() {
    let pmr = Sandbox::new();
    let javascript = format!("// A comment\nmodule.exports = [{APP}];\n");
    let files = [("toml", TOML), ("yml", YAML), ("json", LOOSE_JSON), ("config.js", &javascript)];

    for (extension, text) in files {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let little_endian: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big_endian: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        assert_resolves_to_sample_app(&pmr, &format!("utf8.{extension}"), text);
        assert_resolves_to_sample_app(&pmr, &format!("little.{extension}"), little_endian);
        assert_resolves_to_sample_app(&pmr, &format!("big.{extension}"), big_endian);
    }
}

#[test]
fn javascript_sees_its_folder_the_shells_environment_and_the_flags() {
    let mut pmr = Sandbox::new();
    pmr.set_env("SHOP_NAME", "till");
    pmr.write_file("shop/main.js", "");
    pmr.write_file("shop/facts.json", r#"{"town": "Ely"}"#);
    pmr.write_file(
        "shop/shop.config.cjs",
        "const live = process.argv[process.argv.indexOf('--env') + 1] === 'live';
        console.log('chatter must not spoil the result');
        setInterval(() => {}, 1000);
        module.exports = { apps: ['a', 'b'].map((lane) => ({
          name: `${process.env.SHOP_NAME}-${lane}`,
          script: require('node:path').join(__dirname, 'main.js'),
          cwd: __dirname,
          max_memory_restart: live ? '3G' : '100M',
          env: { TOWN: require('./facts.json').town, CALLER: process.cwd() },
          env_live: {},
        })) };",
    );

    for (flags, memory) in [("", 100_u64 << 20), ("--env live", 3 << 30)] {
        let app = |name| {
            json!({
                "name": name, "cwd": pmr.absolute_path("shop"),
                "settings": { "max_memory_restart": memory },
                "env": { "TOWN": "Ely", "CALLER": pmr.absolute_path("") },
            })
        };
        let apps = pmr.checked_apps(&format!("shop/shop.config.cjs {flags}"));
        assert_json_includes(&apps.into(), &json!([app("till-a"), app("till-b")]));
    }

    let module = "import { fileURLToPath } from 'node:url';
        const cwd = fileURLToPath(new URL('.', import.meta.url));
        export const apps = [{ script: 'main.js', cwd }];";
    let expected = json!([{ "name": "main", "cwd": pmr.absolute_path("shop") }]);
    assert_json_includes(&resolve(&pmr, "shop/shop.config.mjs", module), &expected);
}

#[test]
fn variables_that_javascript_sets_reach_its_apps_unless_env_overrides_them() {
    let pmr = Sandbox::new();
    pmr.write_file(
        "a.config.js",
        "Object.assign(process.env, { LOADED: 'yes', BOTH: 'loaded' });
        module.exports = { script: 'idle.sh', env: { BOTH: 'env' } };",
    );
    pmr.ok("start a.config.js --settle-time 0");
    pmr.slot().assert_env(&["LOADED=yes", "BOTH=env"]);
}

#[test]
fn only_javascript_needs_node() {
    let pmr = Sandbox::new();
    pmr.write_file("a.toml", "script = 'idle.sh'");
    pmr.write_file("a.yml", "script: idle.sh");
    pmr.write_file("a.json", "{ script: 'idle.sh' }");
    pmr.write_file("a.config.js", "module.exports = { script: 'idle.sh' };");

    let without_node = |file: &str| pmr.spawn_shell(&format!("PATH=$HOME/bin pmr check {file}"));
    for file in ["a.toml", "a.yml", "a.json"] {
        assert_contains(&without_node(file).succeeds().stdout, "idle");
    }
    assert_contains(&without_node("a.config.js").fails().stderr.to_lowercase(), "node");
}

#[test]
fn a_dash_reads_json_or_yaml_from_stdin() {
    let pmr = Sandbox::new();
    pmr.sh(r#"echo '[{"name": "one", "script": "idle.sh"}]' | pmr start - --settle-time 0"#);
    pmr.sh(r"printf 'name: two\nscript: idle.sh\n' | pmr start - --settle-time 0");
    assert_eq!(pmr.names(), ["one", "two"]);
    pmr.sh(r#"echo '[{"name": "one", "script": "idle.sh"}]' | pmr delete -"#);
    assert_eq!(pmr.names(), ["two"]);
}

#[test]
fn with_no_argument_the_first_default_file_is_taken() {
    let pmr = Sandbox::new();
    assert_contains(&pmr.fails("check").stderr, "pmr.toml");
    for (file, name, content) in [
        ("Procfile", "sixth", "sixth: sleep 600"),
        ("ecosystem.yml", "fifth", "{name: fifth, script: idle.sh}"),
        ("ecosystem.json", "fourth", "{name: 'fourth', script: 'idle.sh'}"),
        ("ecosystem.config.cjs", "third", "module.exports = {name: 'third', script: 'idle.sh'}"),
        ("ecosystem.config.js", "second", "module.exports = {name: 'second', script: 'idle.sh'}"),
        ("pmr.toml", "first", "name = 'first'\nscript = 'idle.sh'"),
    ] {
        pmr.write_file(file, content);
        assert_eq!(pmr.checked_apps("")[0]["name"], name);
    }

    pmr.ok("start --settle-time 0");
    assert_eq!(pmr.names(), ["first"]);
}

#[test]
fn nodemon_json_describes_one_watched_app() {
    let pmr = Sandbox::new();
    pmr.write_file("src/a.ejs", "");
    let settings = json!({
        "exec": "echo built && STAGE=desk sh idle.sh", "watch": ["src"], "ext": ".js , ejs",
        "ignore": ["src/**/*.test.js"], "delay": "250", "signal": "SIGTERM", "verbose": true,
        "env": { "SHADE": "dim" },
    });
    let apps = resolve(&pmr, "nodemon.json", settings.to_string());
    assert_json_includes(
        &apps,
        &json!([{ "settings": { "watch_delay": 250 }, "env": { "SHADE": "dim" } }]),
    );

    pmr.ok("start nodemon.json");
    let events = pmr.events();
    pmr.write_file("src/a.ejs", "changed");
    assert_contains(events.wait_for("file_changed")["path"].as_str().unwrap(), "a.ejs");
    assert_contains(&events.wait_for("exited").to_string(), "TERM");
}

#[test]
fn relative_paths_start_from_the_callers_folder_or_else_from_the_files_folder() {
    let pmr = Sandbox::new();
    pmr.sh("mkdir -p conf/inner && for to in idle.sh own.sh inner/deep.sh; do \
        cp idle.sh conf/$to; done");
    let apps = "[{script: idle.sh}, {script: own.sh}, {script: deep.sh, cwd: inner}]";
    let expected = ["", "conf", "conf/inner"].map(|cwd| json!({ "cwd": pmr.absolute_path(cwd) }));
    assert_json_includes(&resolve(&pmr, "conf/a.yml", apps), &json!(expected));
}
