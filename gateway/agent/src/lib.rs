//! The client side: the key store, enrollment, renewal, and connecting an MCP client.
