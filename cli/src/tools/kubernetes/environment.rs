//! A container's variables. Whatever may be secret, in them or in its command, is only referred to.

use std::collections::BTreeSet;
use std::path::PathBuf;

use pmr_core::plan::read_env_file;
use pmr_core::spec::{CallerContext, Variables};
use regex_lite::Regex;
use serde_json::{Value, json};

use super::{ExportedApp, names};
use crate::view::Redactor;

/// A shorter value is found within too many texts by chance.
const SHORTEST_TRACEABLE: usize = 6;

/// A value from a `.env` that is this long is traced whatever its name.
const SHORTEST_UNIQUE: usize = 16;

const NEVER_SECRET: [&str; 3] = ["PORT", "NODE_ENV", "TZ"];

/// Copied from this shell, they would hide the image's own.
const OF_THIS_MACHINE: [&str; 11] = [
    "PATH", "HOME", "PWD", "OLDPWD", "PMR_HOME", "SHELL", "USER", "LOGNAME", "HOSTNAME", "TMPDIR",
    "_",
];

/// What a file that `is_code` may have copied from.
pub(super) struct VariableSources<'a> {
    pub(super) caller: &'a CallerContext,
    /// What it has put in `process.env`.
    pub(super) loaded: &'a Variables,
    pub(super) is_code: bool,
}

#[derive(Default)]
pub(super) struct ContainerEnv {
    pub(super) port: Option<u16>,
    pub(super) time_zone: Option<String>,
    secret: String,
    entries: Vec<Value>,
    /// What the Secret must have.
    keys: Vec<String>,
    /// Where the rest of the Secret comes from.
    sources: Vec<String>,
    /// Secret values that may have been copied anywhere.
    hidden: BTreeSet<String>,
}

impl ContainerEnv {
    /// Does what needs this machine's paths.
    pub(super) fn begin(
        app: &mut ExportedApp,
        &VariableSources { caller, loaded, is_code }: &VariableSources,
    ) -> Self {
        let mut env = Self { secret: app.object.clone(), ..Self::default() };
        let shell = caller.env.iter().filter(|_| is_code);
        let shell = Vec::from_iter(shell.filter_map(|(name, it)| name.to_str().zip(it.to_str())))
            .into_iter();
        let from_dotenv = loaded.0.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let hidden =
            from_dotenv.filter(|&(name, it)| looks_secret(name, it) || it.len() >= SHORTEST_UNIQUE);
        let hidden = hidden.chain(shell.clone().filter(|&(name, value)| looks_secret(name, value)));
        env.hidden = hidden.map(|(_, value)| value.to_owned()).collect();

        let variables = &mut app.settings.env.get_or_insert_default().0;
        let is_copied = |&(name, value): &(&str, &str)| {
            OF_THIS_MACHINE.contains(&name)
                && variables.get(name).is_some_and(|own| own.contains(value))
        };
        let copied = Vec::from_iter(shell.filter(is_copied).map(|(name, _)| name));
        variables.retain(|name, _| !copied.contains(&name.as_str()));
        if !copied.is_empty() {
            app.note(format!("not carried over: {}, which are this shell's", copied.join(", ")));
        }

        let cwd = PathBuf::from(app.settings.cwd.clone().unwrap_or_default());
        for file in app.settings.env_file.take().map(|files| files.0).unwrap_or_default() {
            let path = caller.resolve_path(&cwd, &file);
            let Variables(filed) = read_env_file(&path).unwrap_or_default();
            env.port = filed.get("PORT").and_then(|port| port.parse().ok()).or(env.port);
            let text = std::fs::read_to_string(&path).ok().filter(|_| !filed.is_empty());
            let is_bare = |(name, value)| {
                text.iter().flat_map(|it| it.lines()).any(|it| it == format!("{name}={value}"))
            };
            if !filed.iter().all(is_bare) {
                app.note(format!("`kubectl --from-env-file` would misread {file}: it takes only bare NAME=value lines"));
            }
            env.sources.push(file);
        }
        let command = app.settings.env_command.take().filter(|line| !line.0.is_empty());
        env.sources.extend(command.map(|_| "env_command".into()));
        env
    }

    pub(super) fn take_variables(
        &mut self,
        app: &mut ExportedApp,
        VariableSources { loaded, .. }: &VariableSources,
    ) {
        let mut variables = app.settings.env.take().unwrap_or_default().0;
        variables.extend(app.settings.port.map(|port| ("PORT".to_owned(), port.to_string())));
        let port = variables.get("PORT").map_or(self.port, |port| port.parse().ok());
        (self.port, self.time_zone) = (port.filter(|&port| port > 0), variables.get("TZ").cloned());
        for (name, value) in &variables {
            let is_secret = loaded.0.get(name) == Some(value)
                || looks_secret(name, value)
                || !self.is_public(value);
            if !names::is_variable(name) {
                app.note(format!("not carried over: the variable {name:?}, for its name"));
            } else if is_secret && !NEVER_SECRET.contains(&name.as_str()) {
                self.refer_to(name, name.clone());
            } else {
                self.entries.push(json!({"name": name, "value": literal(value)}));
            }
        }

        let words = app.settings.script.iter().chain(app.settings.args.iter().flatten()).cloned();
        let all =
            Vec::from_iter(words.chain(variables.iter().map(|(name, it)| format!("{name}={it}"))));
        let loopback = r" (--?(host|hostname|bind|listen|b|H)[= ]|(HOST|BIND|LISTEN)=)(127\.|localhost|\[?::1)";
        let binds_loopback =
            Regex::new(loopback).is_ok_and(|it| it.is_match(&format!(" {}", all.join(" "))));
        if binds_loopback {
            app.note("it seems to listen on loopback, where no probe or Service can reach it");
        }
    }

    fn hides(&self, text: &str) -> bool {
        let holds = |it: &String| it == text || it.len() >= SHORTEST_TRACEABLE && text.contains(it);
        self.hidden.iter().any(holds)
    }

    fn refer_to(&mut self, name: &str, described: String) {
        let source = json!({"secretKeyRef": {"name": self.secret, "key": name}});
        self.entries.push(json!({"name": name, "valueFrom": source}));
        self.keys.push(described);
    }

    /// The words as Kubernetes is to be given them. `what` they are is said of one that is secret.
    pub(super) fn words(&mut self, what: &str, words: &[String]) -> Vec<String> {
        let before = [""].into_iter().chain(words.iter().map(String::as_str));
        let word = |(number, (before, word)): (usize, (&str, &String))| {
            if !(Redactor::is_secret_argument(before, word) || self.hides(word)) {
                return literal(word);
            }
            let name = format!(
                "PMR_WORD_{}",
                self.keys.iter().filter(|it| it.starts_with("PMR_WORD_")).count() + 1
            );
            let place =
                if words.len() > 1 { format!("word {number} of {what}") } else { what.to_owned() };
            self.refer_to(&name, format!("{name} ({place})"));
            format!("$({name})")
        };
        (1..).zip(before.zip(words)).map(word).collect()
    }

    /// Whether it can stand in a manifest as it is.
    pub(super) fn is_public(&self, text: &str) -> bool {
        !(Redactor::is_secret_argument("", text) || self.hides(text))
    }

    /// The container's `env` and `envFrom`.
    pub(super) fn finish(self, app: &mut ExportedApp) -> (Vec<Value>, Option<Value>) {
        let whole = self.sources.iter().map(|source| format!("the variables of {source}"));
        let needed = Vec::from_iter(self.keys.iter().cloned().chain(whole));
        if !needed.is_empty() {
            app.note(format!(
                "it needs a Secret called {}, with {}",
                self.secret,
                needed.join(", ")
            ));
        }
        let env_from = json!([{"secretRef": {"name": self.secret}}]);
        (self.entries, Some(env_from).filter(|_| !self.sources.is_empty()))
    }
}

fn looks_secret(name: &str, value: &str) -> bool {
    !matches!(value, "true" | "false") && Redactor::default().redact_variable(name, value) != value
}

/// Kubernetes replaces `$(NAME)` with a variable, and `$$` with `$`.
pub(super) fn literal(text: &str) -> String {
    if text.contains("$(") || text.contains("$$") {
        text.replace('$', "$$")
    } else {
        text.to_owned()
    }
}
