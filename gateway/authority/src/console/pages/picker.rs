//! Picking roles and scopes from those that the configuration names.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::str::FromStr;

use drawbridge_certs::{RoleName, Scope};
use maud::{Markup, html};
use serde::Deserialize;

use super::parts::field;
use crate::console::failure::Failure;
use crate::console::form::{list, required};
use crate::console::viewer::Choices;

/// A checkbox is named by one of these and its value, since a form's fields cannot repeat.
const ROLE: &str = "role:";
const SCOPE: &str = "scope:";

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Picked {
    /// Typed, for scopes that only an origin knows.
    scopes: String,
    #[serde(flatten)]
    boxes: BTreeMap<String, String>,
}

impl Picked {
    pub(super) fn holding(scopes: &[Scope], choices: &Choices) -> Self {
        let (listed, typed): (Vec<_>, Vec<_>) =
            scopes.iter().partition(|scope| choices.scopes.contains(scope));
        Self {
            scopes: typed.into_iter().map(Scope::as_str).collect::<Vec<_>>().join(" "),
            boxes: listed.iter().map(|scope| (format!("{SCOPE}{scope}"), String::new())).collect(),
        }
    }

    pub(super) fn scopes(&self) -> Result<Vec<Scope>, Failure> {
        let mut scopes: Vec<Scope> = self.ticked(SCOPE, "Scopes")?;
        scopes.extend(list::<Scope>("Scopes", &self.scopes)?);
        let mut seen = BTreeSet::new();
        scopes.retain(|scope| seen.insert(scope.clone()));
        Ok(scopes)
    }

    pub(super) fn roles(&self) -> Result<Vec<RoleName>, Failure> {
        self.ticked(ROLE, "Roles")
    }

    fn ticked<T: FromStr<Err: Display>>(
        &self,
        prefix: &str,
        label: &str,
    ) -> Result<Vec<T>, Failure> {
        let values = self.boxes.keys().filter_map(|name| name.strip_prefix(prefix));
        values.map(|value| required(label, value)).collect()
    }

    fn checkbox(&self, prefix: &str, value: &str, hint: Option<String>) -> Markup {
        let name = format!("{prefix}{value}");
        html! {
            label.choice title=[hint] { input type="checkbox" name=(name) checked[self.boxes.contains_key(&name)]; (value) }
        }
    }
}

pub(super) fn roles_and_scopes(choices: &Choices, picked: &Picked) -> Markup {
    let hint =
        |scopes: &BTreeSet<Scope>| scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" ");
    html! {
        @if choices.roles.iter().next().is_some() {
            fieldset {
                legend { "Roles" }
                @for (role, scopes) in choices.roles.iter() { (picked.checkbox(ROLE, role.as_str(), Some(hint(scopes)))) }
            }
        }
        (scopes(choices, picked))
    }
}

pub(super) fn scopes(choices: &Choices, picked: &Picked) -> Markup {
    let label = if choices.scopes.is_empty() { "Scopes" } else { "Other scopes" };
    html! {
        @if !choices.scopes.is_empty() {
            fieldset {
                legend { "Scopes" }
                @for scope in &choices.scopes { (picked.checkbox(SCOPE, scope.as_str(), None)) }
            }
        }
        (field(label, "scopes", &picked.scopes, "none; separate with spaces"))
    }
}
