//! Converts what an earlier version has stored into the form that today's types read.
//!
//! Most changes to a stored type need no migration:
//!
//! - To add a field, give it `#[serde(default)]`. Also skip it while it has its default value, so
//!   that users who do not need the field can still go back to an older version.
//! - To rename a field or a variant in Rust, keep its stored name with `#[serde(rename = "...")]`.
//!
//! To remove a field or to change its shape, add an entry to [`MIGRATIONS`]. One journal can hold
//! records from several versions, so a migration must recognise the old form by its shape and leave
//! the new form alone.
//!
//! If the first daemon after an update fails before it is ready, the keeper goes back to the old
//! binary. That binary must be able to read whatever the new daemon has written by then.

use serde_json::Value;

/// The name under which [`MIGRATIONS`] lists the state that a keeper passes through `exec`.
pub(crate) const KEEPER_HANDOFF: &str = "keeper hand-over";

struct Migration {
    /// A record's kind, or [`KEEPER_HANDOFF`].
    kind: &'static str,
    apply: fn(&mut Value),
}

/// Every migration, oldest first.
const MIGRATIONS: &[Migration] = &[Migration { kind: "supervisor", apply: remove_is_killed }];

/// Early builds of 0.2 stored a flag that nothing reads any more.
fn remove_is_killed(record: &mut Value) {
    if let Some(fields) = record.as_object_mut() {
        fields.remove("is_killed");
    }
}

pub(super) fn has_migrations(kind: &str) -> bool {
    MIGRATIONS.iter().any(|migration| migration.kind == kind)
}

/// Parses a stored value of the given kind, and applies that kind's migrations to it.
pub(crate) fn parse_and_migrate(kind: &str, json: &[u8]) -> serde_json::Result<Value> {
    let mut value = serde_json::from_slice(json)?;
    for migration in MIGRATIONS.iter().filter(|migration| migration.kind == kind) {
        (migration.apply)(&mut value);
    }
    Ok(value)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_migration_converts_the_old_form_of_its_own_kind_and_leaves_the_new_form_alone() {
        let old = br#"{"is_killed":false,"exit_code":0}"#;
        let new = json!({"exit_code": 0});
        assert_eq!(parse_and_migrate("supervisor", old).unwrap(), new);
        assert_eq!(parse_and_migrate("supervisor", new.to_string().as_bytes()).unwrap(), new);
        assert_eq!(parse_and_migrate("app", old).unwrap()["is_killed"], false);
    }
}
