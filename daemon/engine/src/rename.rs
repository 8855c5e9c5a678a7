//! Renames an app for `--name`, and takes the new name back if the command fails.
//!
//! The app gets its new name when the command is admitted, so that the new workers and their events
//! have it. The old name stays reserved until the command ends.

use pmr_core::spec::Spec;
use pmr_core::{Error, Result};

use crate::context::UpdateContext;
use crate::queue::OperationState;
use crate::{App, AppId, Effect, Engine};

impl Engine {
    /// Renames the app that `targets` select, which must be exactly one. Returns false if the app
    /// has that name already.
    pub(crate) fn rename(
        &mut self,
        targets: &[String],
        new_name: &str,
        effects: &mut Vec<Effect>,
    ) -> Result<bool> {
        let selected: Vec<_> = self.select(targets)?.into_iter().collect();
        let not_one_app = || Error::new("--name renames one app, and the targets are not one");
        let [(id, slots)] = &selected[..] else { return Err(not_one_app()) };
        let app = self.apps.get(id).ok_or_else(not_one_app)?;

        let old_name = app.name().to_owned();
        if old_name == new_name {
            return Ok(false);
        }
        let refuse = |cause| Error::new(format!("cannot rename {old_name} to {new_name}: {cause}"));
        if app.kept_slots().any(|slot| !slots.includes(slot.id)) {
            let name = app.spec.quoted_name();
            return Err(refuse("all of its workers share the name, and only some are targeted")
                .next(format!("To rename and replace them all, use {name} as the target")));
        }
        if self.find_by_name(new_name).is_some() {
            return Err(refuse("another app has that name"));
        }
        if !app.operations.is_empty() {
            return Err(refuse("another command is under way"));
        }
        self.check_name_is_not_reserved(new_name)?;
        Spec { name: new_name.to_owned(), ..Spec::clone(&app.spec) }.check()?;

        let app = self.apps.get_mut(id).ok_or_else(not_one_app)?;
        app.former_name = Some(app.set_name(*id, new_name.to_owned(), effects));
        self.changed_apps.insert(*id);
        Ok(true)
    }

    /// Refuses a name that an app would get back if its rename failed.
    pub(crate) fn check_name_is_not_reserved(&self, name: &str) -> Result<()> {
        match self.apps.values().find(|app| app.former_name.as_deref() == Some(name)) {
            Some(app) => Err(Error::new(format!("{name} is being renamed to {}", app.name()))
                .next("Try again when that is done")),
            None => Ok(()),
        }
    }
}

impl App {
    /// Changes the app's name, and returns the old name.
    fn set_name(&mut self, id: AppId, name: String, effects: &mut Vec<Effect>) -> String {
        let old_name = std::mem::replace(&mut self.spec.to_mut().name, name.clone());
        effects.push(Effect::SetGeneration(id, old_name.clone(), None));
        effects.push(Effect::SetGeneration(id, name, self.serving.clone()));
        old_name
    }

    /// Keeps or undoes a rename, once its command has done its work or has been cancelled.
    ///
    /// The new name stays if a generation of that name has become the app's own.
    pub(crate) fn finish_rename(&mut self, ctx: &mut UpdateContext) {
        if self.former_name.is_none() {
            return;
        }
        // The queue was empty when the command was admitted, and only operations with no client can
        // have gone ahead of it.
        let command = self.operations.iter().find(|operation| operation.answer.ticket.is_some());
        if command.is_some_and(|command| !matches!(command.state, OperationState::AwaitingExits)) {
            return;
        }

        let Some(former_name) = self.former_name.take() else { return };
        let is_in_use = self.serving.as_ref().is_some_and(|new| new.spec.name == self.name());
        // A command that waits for a dependency goes on after its client has had an answer.
        if !is_in_use && self.dependency_wait().is_none() {
            ctx.app_name.clone_from(&former_name);
            self.set_name(ctx.app, former_name, &mut ctx.effects);
        }
    }
}
