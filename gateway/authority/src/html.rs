//! The frame of every HTML page, in the console and in a login.

use maud::{DOCTYPE, Markup, html};

pub(crate) fn document(title: &str, style: &str, icon: Option<&str>, body: &Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Drawbridge" }
                @if let Some(icon) = icon { link rel="icon" href=(icon); }
                link rel="stylesheet" href=(style);
            }
            (body)
        }
    }
}
