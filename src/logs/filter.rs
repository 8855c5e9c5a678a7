//! Selects the apps and slots whose output or events a reader wants.

use serde::{Deserialize, Serialize};

/// A selection of apps and slots. An empty filter selects everything.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AppFilter {
    /// The apps that are selected with all their slots.
    pub apps: Vec<String>,
    /// Single slots, as an app's name and a slot's id. Without a name, the id matches in any app.
    pub slots: Vec<(Option<String>, u32)>,
}

impl AppFilter {
    /// Whether the filter selects this slot of `app`. With no slot, the whole app must be selected.
    pub fn covers(&self, app: &str, slot: Option<u32>) -> bool {
        self.covers_whole_app(app) || self.selected_slots(app).any(|id| Some(id) == slot)
    }

    /// Whether the filter can select any slot of `app`.
    pub fn may_cover(&self, app: &str) -> bool {
        self.covers_whole_app(app) || self.selected_slots(app).next().is_some()
    }

    fn covers_whole_app(&self, app: &str) -> bool {
        let is_empty = self.apps.is_empty() && self.slots.is_empty();
        is_empty || self.apps.iter().any(|name| name == app)
    }

    fn selected_slots(&self, app: &str) -> impl Iterator<Item = u32> {
        self.slots
            .iter()
            .filter(move |(name, _)| name.as_ref().is_none_or(|name| name == app))
            .map(|&(_, id)| id)
    }
}
