//! Parses a transport's URL and options, and replaces each `${NAME}` in them.
//!
//! Any part of a URL or an option may be a secret, so the errors of this module do not quote them.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use pmr_core::plan::{Plan, find_on_path};
use pmr_core::spec::{Environment, Millis, TransportSpec};
use url::Url;

use super::error::TransportError;
use super::proxy::ProxySettings;

/// A shorter secret, such as a port, is not redacted, because it would match all over a message.
const MIN_REDACTED_BYTES: usize = 6;

/// The variables and the folder in which a transport's settings are resolved.
#[derive(Clone, Copy)]
pub(in crate::logs) struct TransportEnv<'a> {
    pub(in crate::logs) variables: &'a Environment,
    /// The folder that relative paths start from.
    pub(in crate::logs) cwd: &'a Path,
}

impl<'a> TransportEnv<'a> {
    /// Returns the environment for an app's own transports.
    pub(in crate::logs) fn of(plan: &'a Plan) -> Self {
        Self { variables: &plan.env, cwd: plan.command.working_folder() }
    }
}

/// A transport's parsed URL and options.
///
/// The `take_*` methods remove options, so that [`Self::reject_unused_options`] can find those that
/// nothing has asked for. Every `String` error is a message for the user.
#[derive(Clone)]
pub(super) struct TransportTarget {
    scheme: String,
    /// The URL between the scheme's colon and the options. It still contains `${NAME}`, because the
    /// way to insert a value depends on whether this is a URL, a path or a command.
    body: String,
    /// The options that have not been taken yet.
    options: Vec<TransportOption>,
    /// The name and the value of each variable that the transport uses.
    variables: Vec<(String, String)>,
    cwd: PathBuf,
    /// The value of `HOME`, for paths that begin with `~/`.
    user_home: Option<PathBuf>,
    /// The value of `PATH`.
    search_path: Option<OsString>,
    /// The proxy variables that apply to the scheme.
    pub(super) proxy: ProxySettings,
    /// The options that have been asked for, which the error for an unknown option lists.
    known_keys: Vec<&'static str>,
}

/// The folder is compared only if the body may be a relative path. A network transport therefore
/// keeps its queue when a new release of the app runs in another folder.
impl PartialEq for TransportTarget {
    fn eq(&self, other: &Self) -> bool {
        self.scheme == other.scheme
            && self.body == other.body
            && self.options == other.options
            && self.variables == other.variables
            && self.proxy == other.proxy
            && (self.cwd == other.cwd || self.body.starts_with('/'))
    }
}

#[derive(Clone, PartialEq)]
struct TransportOption {
    key: String,
    value: String,
    /// The encoded `key=value`, if the option is in the URL's query. If pmr does not know the
    /// option, it may be meant for the receiver.
    query_pair: Option<String>,
}

/// The user and the password in a URL, decoded.
pub(super) struct UrlLogin {
    pub(super) user: String,
    pub(super) password: String,
}

impl TransportTarget {
    pub(super) fn parse(spec: &TransportSpec, env: TransportEnv) -> Result<Self, TransportError> {
        let mut variables = Vec::new();
        for name in spec.variables() {
            let value = env.variables.require(name)?;
            variables.push((name.to_owned(), value.to_string_lossy().into_owned()));
        }
        let mut target = Self {
            scheme: String::new(),
            body: String::new(),
            options: Vec::new(),
            variables,
            cwd: env.cwd.to_owned(),
            user_home: env.variables.get("HOME").map(PathBuf::from),
            search_path: env.variables.get("PATH").map(OsString::from),
            proxy: ProxySettings::default(),
            known_keys: Vec::new(),
        };

        let url = target.expand_leading_variable(&spec.url);
        let parts = TransportUrlParts::split(&url);
        // In `smtp://me:pass#word@host`, the first option would be `word@host`.
        if parts.options.split('=').next().is_some_and(|first_key| first_key.contains('@')) {
            return Err(TransportError::UnescapedPassword);
        }

        let (scheme, body) = parts.address.split_once(':').unwrap_or((parts.address, ""));
        target.scheme = scheme.to_ascii_lowercase();
        target.body = body.to_owned();
        target.proxy = ProxySettings::read(env.variables, &target.scheme);

        for pair in parts.options.split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            target.options.push(TransportOption {
                key: percent_decode(key),
                value: target.expand(&percent_decode(value)),
                query_pair: parts
                    .options_are_query
                    .then(|| target.expand_with(pair, percent_encode)),
            });
        }
        for (key, value) in &spec.options {
            target.options.push(TransportOption {
                key: key.clone(),
                value: target.expand(value),
                query_pair: None,
            });
        }
        Ok(target)
    }

    /// Replaces a variable at the very start of a URL. Such a variable holds a whole URL, whose
    /// scheme and options must be parsed too.
    fn expand_leading_variable(&self, url: &str) -> String {
        if url.starts_with("${")
            && let Some(closing_brace) = url.find('}')
        {
            let (variable, rest) = url.split_at(closing_brace + 1);
            return self.expand(variable) + rest;
        }
        url.to_owned()
    }

    /// Replaces each `${NAME}` with the variable's value.
    fn expand(&self, text: &str) -> String {
        self.expand_with(text, str::to_owned)
    }

    /// Replaces each `${NAME}` with the variable's escaped value. This is a single pass, so a value
    /// is never searched for further variables.
    fn expand_with(&self, text: &str, escape: impl Fn(&str) -> String) -> String {
        let mut parts = text.split("${");
        let mut expanded = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            if let Some((name, rest)) = part.split_once('}')
                && let Some((_, value)) = self.variables.iter().find(|(known, _)| known == name)
            {
                expanded += &escape(value);
                expanded += rest;
            } else {
                expanded += "${";
                expanded += part;
            }
        }
        expanded
    }

    /// Returns the scheme in lower case.
    pub(super) fn scheme(&self) -> &str {
        &self.scheme
    }

    /// Returns a text that identifies the receiver and the options. The next version compares it
    /// with its own, so it must not change. It may contain secrets.
    pub(super) fn key(&self) -> String {
        let options: Vec<_> =
            self.options.iter().map(|option| (&option.key, &option.value)).collect();
        let cwd = (!self.body.starts_with('/')).then(|| self.cwd.to_string_lossy());
        serde_json::json!([self.scheme, self.body, options, self.variables, cwd]).to_string()
    }

    pub(super) fn cwd(&self) -> &Path {
        &self.cwd
    }

    /// Returns the part of the URL that is safe to show: a host without its path, a local path, or
    /// a program without its arguments.
    pub(super) fn name(&self) -> String {
        let first_word = self.body.split_whitespace().next().unwrap_or_default();
        let location = if let Some(url) = self.url_with_host() {
            let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
            format!("//{}{port}", url.host_str().unwrap_or_default())
        } else if first_word.contains([':', '@', '=']) {
            // A mistyped URL may have its password anywhere.
            "//".to_owned()
        } else {
            first_word.to_owned()
        };
        format!("{}:{location}", self.scheme)
    }

    /// Replaces the secrets in `text` with `***`. A library or a receiver may have quoted them.
    pub(super) fn redact(&self, text: &str) -> String {
        let mut secrets: Vec<String> =
            self.variables.iter().map(|(_, value)| value.clone()).collect();
        if let Some(url) = self.url_with_host() {
            secrets.push(percent_decode(url.password().unwrap_or_default()));
            secrets.push(percent_decode(url.path()));
        }

        let mut redacted = text.to_owned();
        for secret in secrets {
            if secret.len() >= MIN_REDACTED_BYTES {
                redacted = redacted.replace(&secret, "***");
            }
        }
        redacted
    }

    /// Returns the URL without its options. Variables in the user and the password are
    /// percent-encoded, so that their values may contain any character.
    pub(super) fn url(&self) -> Result<Url, String> {
        let (login, rest) = self.body.split_at(self.login_length());
        let login = self.expand_with(login, percent_encode);
        let url = format!("{}:{login}{}", self.scheme, self.expand(rest));
        Url::parse(&url).map_err(|error| format!("its URL is not valid: {error}"))
    }

    /// Returns the length of `//user:password` in the body, or 0 if the body has no login.
    fn login_length(&self) -> usize {
        let start = "//".len();
        let authority = match self.body.get(start..).and_then(|rest| rest.find('/')) {
            Some(slash) => &self.body[..start + slash],
            None => &self.body,
        };
        authority.rfind('@').unwrap_or(0)
    }

    fn url_with_host(&self) -> Option<Url> {
        self.url().ok().filter(Url::has_host)
    }

    /// Returns the host and the port. An IPv6 address is returned without its brackets.
    pub(super) fn host_and_port(&self, default_port: u16) -> Result<(String, u16), String> {
        let url = self.url()?;
        let host = url.host_str().filter(|host| !host.is_empty()).ok_or("its URL names no host")?;
        Ok((host.trim_matches(['[', ']']).to_owned(), url.port().unwrap_or(default_port)))
    }

    pub(super) fn login(&self) -> Result<Option<UrlLogin>, String> {
        let url = self.url()?;
        let user = url.username();
        let password = url.password().unwrap_or_default();
        if user.is_empty() && password.is_empty() {
            return Ok(None);
        }
        Ok(Some(UrlLogin { user: percent_decode(user), password: percent_decode(password) }))
    }

    fn body_without_slashes(&self) -> &str {
        self.body.strip_prefix("//").unwrap_or(&self.body)
    }

    /// Reads the body as a local path. Returns `None` if it is empty.
    pub(super) fn path(&self) -> Option<PathBuf> {
        let path = self.expand(&percent_decode(self.body_without_slashes()));
        if path.is_empty() {
            return None;
        }
        if let Some(rest) = path.strip_prefix("~/")
            && let Some(user_home) = &self.user_home
        {
            return Some(user_home.join(rest));
        }
        Some(self.cwd.join(path))
    }

    /// Reads the body as the path of a file to write. Fails if it is empty or names a folder.
    pub(super) fn file_path(&self) -> Result<PathBuf, String> {
        match self.path() {
            Some(path) if !path.is_dir() => Ok(path),
            _ => Err("its URL must name a file".to_owned()),
        }
    }

    /// Reads the body as a command line. It is split into words before variables are replaced, so
    /// that a value with spaces stays one word.
    pub(super) fn command_words(&self) -> Result<Vec<String>, String> {
        let words = shlex::split(self.body_without_slashes()).ok_or("a quote is not closed")?;
        Ok(words.iter().map(|word| self.expand(word)).collect())
    }

    /// Looks for a program on `PATH`, and then in the transport's folder.
    pub(super) fn find_program(&self, name: &str) -> Option<PathBuf> {
        let mut env = Environment::default();
        if let Some(search_path) = &self.search_path {
            env.set("PATH", search_path);
        }
        if let Some(program) = find_on_path(name, &self.cwd, &env) {
            return Some(program);
        }
        let in_cwd = self.cwd.join(name);
        in_cwd.is_file().then_some(in_cwd)
    }

    /// Takes every value of an option that may be repeated.
    pub(super) fn take_all(&mut self, key: &'static str) -> Vec<String> {
        self.known_keys.push(key);
        self.options.extract_if(.., |option| option.key == key).map(|option| option.value).collect()
    }

    /// Takes an option. If it is repeated, the last value counts.
    pub(super) fn take_text(&mut self, key: &'static str) -> Option<String> {
        self.take_all(key).pop()
    }

    /// Takes and parses an option. `expected` describes a valid value, for the error message.
    pub(super) fn take_parsed<T: FromStr>(
        &mut self,
        key: &'static str,
        expected: &str,
    ) -> Result<Option<T>, String> {
        let Some(text) = self.take_text(key) else { return Ok(None) };
        match text.parse() {
            Ok(value) => Ok(Some(value)),
            Err(_) => Err(format!("{key}: expected {expected}")),
        }
    }

    /// Takes an option whose value must be one of the names in `choices`, ignoring case.
    pub(super) fn take_choice<T: Copy>(
        &mut self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, String> {
        let Some(text) = self.take_text(key) else { return Ok(None) };
        for &(name, value) in choices {
            if name.eq_ignore_ascii_case(&text) {
                return Ok(Some(value));
            }
        }
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        Err(format!("{key}: expected one of {}", names.join(", ")))
    }

    pub(super) fn take_duration(&mut self, key: &'static str) -> Result<Option<Duration>, String> {
        let millis = self.take_parsed::<Millis>(key, "a time such as 30s, 5m or 7d")?;
        Ok(millis.map(Duration::from))
    }

    /// Takes the option `ca`, and returns the contents of the PEM file that it names.
    pub(super) fn take_ca_pem(&mut self) -> Result<Option<Vec<u8>>, String> {
        let Some(path) = self.take_text("ca") else { return Ok(None) };
        let path = self.cwd.join(path);
        match std::fs::read(&path) {
            Ok(pem) => Ok(Some(pem)),
            Err(error) => Err(format!("ca: cannot read {}: {error}", path.display())),
        }
    }

    /// Takes the remaining options in the URL's query, as encoded `key=value` pairs for the
    /// receiver.
    pub(super) fn take_remaining_query(&mut self) -> Vec<String> {
        self.options
            .extract_if(.., |option| option.query_pair.is_some())
            .filter_map(|option| option.query_pair)
            .collect()
    }

    /// Fails if there is an option that nothing has taken.
    pub(super) fn reject_unused_options(&self) -> Result<(), String> {
        let Some(option) = self.options.first() else { return Ok(()) };

        // Text that does not look like `name=value` may be the rest of a password that contains
        // `#`.
        let may_be_secret = option.value.is_empty() || option.key.contains('@');
        let name = if may_be_secret { String::new() } else { format!(" {:?}", option.key) };
        Err(format!("unknown option{name}; expected {}", self.known_keys.join(", ")))
    }
}

/// A transport's URL, split where its options begin.
struct TransportUrlParts<'a> {
    address: &'a str,
    options: &'a str,
    /// Whether the options follow a `?`, and not a `#`.
    options_are_query: bool,
}

impl<'a> TransportUrlParts<'a> {
    /// Splits at the first `#`, or at the first `?` if there is no `#`.
    fn split(url: &'a str) -> Self {
        for separator in ['#', '?'] {
            if let Some(position) = find_unquoted(url, separator) {
                return Self {
                    address: &url[..position],
                    options: &url[position + 1..],
                    options_are_query: separator == '?',
                };
            }
        }
        Self { address: url, options: "", options_are_query: false }
    }
}

/// Finds the first `separator` that is not inside the quotes of a `command:` URL.
fn find_unquoted(url: &str, separator: char) -> Option<usize> {
    let is_command = url.starts_with("command:");
    let is_quoted = |position: usize| is_command && shlex::split(&url[..position]).is_none();
    url.match_indices(separator)
        .map(|(position, _)| position)
        .find(|&position| !is_quoted(position))
}

/// Encodes everything except the characters that RFC 3986 calls unreserved.
pub(super) fn percent_encode(text: &str) -> String {
    const ENCODED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, ENCODED).to_string()
}

fn percent_decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSWORD: &str = "p@ss/w#rd?${HOOK}";

    fn target(url: &str) -> TransportTarget {
        let mut variables = Environment::default();
        variables.set("PASS", PASSWORD);
        variables.set("HOOK", "https://chat.example/T0/secret?wait=true");
        let spec = TransportSpec { url: url.into(), options: Vec::new() };
        let env = TransportEnv { variables: &variables, cwd: "/app".as_ref() };
        TransportTarget::parse(&spec, env).unwrap()
    }

    #[test]
    fn a_variable_stays_within_its_part_of_the_url() {
        let mut mail = target("smtp://me:${PASS}@mail.example:25?to=a+b@c&from=${PASS}");
        let login = mail.login().unwrap().unwrap();
        assert_eq!(login.user, "me");
        assert_eq!(login.password, PASSWORD);
        assert_eq!(mail.host_and_port(587).unwrap(), ("mail.example".into(), 25));
        assert_eq!(mail.take_all("to"), ["a+b@c"]);
        assert_eq!(mail.take_all("from"), [PASSWORD]);

        let command = target("command:ship --key ${PASS}");
        assert_eq!(command.command_words().unwrap(), ["ship", "--key", PASSWORD]);
    }

    #[test]
    fn options_come_from_the_fragment_if_there_is_one_and_else_from_the_query() {
        let mut query = target("${HOOK}&level=warn");
        assert_eq!(query.take_text("level").unwrap(), "warn");
        assert_eq!(query.take_remaining_query(), ["wait=true"]);

        let mut fragment = target("https://push.example/?level=active#level=warn");
        assert_eq!(fragment.take_text("level").unwrap(), "warn");
        assert_eq!(fragment.url().unwrap().query(), Some("level=active"));
    }

    #[test]
    fn names_and_redacted_messages_contain_no_secret() {
        for (url, name) in [
            ("${HOOK}", "https://chat.example"),
            ("smtp://me:hunter2@mail.example:25", "smtp://mail.example:25"),
            ("smtp://me:hun/ter2@mail.example", "smtp://"),
            ("smtp:me:hunter2@mail.example", "smtp://"),
            ("http:/me:hunter2@chat.example/token", "http://chat.example"),
            ("command:TOKEN=hunter2 ship", "command://"),
            ("command:grep 'a?b#c'#level=warn", "command:grep"),
            ("command:ship --key hunter2", "command:ship"),
            ("sqlite:///var/logs.db?keep=1d", "sqlite:///var/logs.db"),
        ] {
            assert_eq!(target(url).name(), name);
        }
        assert_eq!(target("${HOOK}").redact("POST /T0/secret failed"), "POST *** failed");
    }
}
