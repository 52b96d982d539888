//! The flags that every command which lets an agent in has.

use drawbridge_authority::{GrantOptions, OfflineWindow};
use drawbridge_certs::RoleName;

#[derive(Debug, clap::Args)]
pub(super) struct GrantArgs {
    /// A role of the configuration's `[roles]` to grant; repeat for more
    #[arg(long = "role", value_name = "ROLE")]
    pub(super) roles: Vec<RoleName>,
    /// How long after its certificate has expired the agent can still renew it, or `none` [default: 7d for `invite` and `approve`, else none]
    #[arg(long, value_name = "DURATION")]
    pub(super) offline: Option<OfflineWindow>,
}

impl From<GrantArgs> for GrantOptions {
    fn from(args: GrantArgs) -> Self {
        Self::new(args.roles, args.offline)
    }
}
