//! `console`.

use drawbridge_authority::console::LoginLink;

use super::client::Admin;
use super::output::say;

/// Prints the link alone, so that it can be handed to a browser.
pub(super) async fn run(admin: &Admin) -> anyhow::Result<()> {
    let link: LoginLink = admin.post("/v1/console", &()).await?;
    admin.format.print(&link, |link| say!("{}", link.url));
    Ok(())
}
