//! `save` and `resurrect`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use pmr_core::home::Home;
use pmr_core::report::{AppReport, Status};
use pmr_core::spec::Spec;
use pmr_core::{Context, Error};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::inspect::{self, Detail};
use crate::output::{Halt, Output};
use crate::targets::Catalog;
use crate::{control, file};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Snapshot<Apps> {
    version: u32,
    apps: Apps,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    spec: Spec,
    stopped: bool,
}

pub(crate) fn save(home: &Home, output: &Output, force: bool) -> Result<(), Halt> {
    let saved = |app: AppReport| Saved {
        stopped: app.slots.iter().all(|slot| slot.status == Status::Stopped),
        spec: Spec {
            name: app.name,
            settings: app.settings,
            caller: app.caller.unwrap_or_default(),
            file: app.file,
            env_name: app.env_name,
        },
    };
    let apps: Vec<Saved> =
        inspect::apps(home, Vec::new(), Detail::Environment)?.into_iter().map(saved).collect();
    let (count, path) = (apps.len(), home.snapshot());
    if count > 0 || force {
        home.prepare()?;
        write(&path, &Snapshot { version: VERSION, apps })
            .cannot(format_args!("write {}", path.display()))?;
        output
            .note("pmr does not start at boot by itself; `pmr resurrect` brings these apps back.");
    } else {
        output
            .note("the list is empty, so the last snapshot stays; --force saves it all the same.");
    }
    if output.json {
        output.json(&json!({"apps": count, "path": path}))
    } else {
        output.confirm(&format!("Saved {count} apps."))
    }
}

/// The old snapshot stays, under another name, and a full disk harms neither.
fn write(path: &Path, snapshot: &Snapshot<Vec<Saved>>) -> io::Result<()> {
    let draft = path.with_extension(format!("json.{}", std::process::id()));
    let write_draft = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&serde_json::to_vec(snapshot)?)?;
        file.sync_all()
    };
    write_draft().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    let backup = path.with_extension("json.bak");
    let _ = (fs::remove_file(&backup), fs::hard_link(path, &backup));
    fs::rename(draft, path)?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

pub(crate) fn resurrect(home: &Home, output: &Output) -> Result<(), Halt> {
    let path = home.snapshot();
    if !path.exists() {
        output.note("there is no snapshot; `pmr save` takes one.");
        return control::conclude(home, output, Vec::new());
    }
    let act = format!("read {}", path.display());
    let bytes = fs::read(&path).cannot(&act)?;
    let damaged = |error: Error| error.next("The one before it is beside it, with .bak added");
    if serde_json::from_slice::<Snapshot<IgnoredAny>>(&bytes).cannot(&act).map_err(damaged)?.version
        > VERSION
    {
        return Err(Error::new(format!("{} is from a newer pmr", path.display()))
            .next("Upgrade pmr")
            .into());
    }
    let saved =
        serde_json::from_slice::<Snapshot<Vec<Saved>>>(&bytes).cannot(&act).map_err(damaged)?.apps;
    let catalog = Catalog::fetch(home)?;
    let restore = |Saved { mut spec, stopped }| {
        // A job that runs on a schedule gets its turn either way.
        spec.settings.autostart = stopped.then_some(false);
        spec
    };
    let specs = saved
        .into_iter()
        .filter(|saved| catalog.named(&saved.spec.name).is_none())
        .map(restore)
        .collect();
    control::conclude(home, output, file::send_specs(home, output, specs, false, true)?)
}
