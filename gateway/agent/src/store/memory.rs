//! A store that writes nothing. The identity ends with the process.

use std::collections::HashMap;
use std::sync::Arc;

use drawbridge_certs::{Certificate, KeyType, PrivateKey};
use parking_lot::Mutex;

use super::{Certified, Key, KeyStore, Slot, Ticket};
use crate::error::Error;

#[derive(Default)]
pub struct Memory(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    identity: Option<(Certified, Arc<dyn Key>)>,
    slots: HashMap<Slot, Arc<dyn Key>>,
    ticket: Option<Ticket>,
}

impl KeyStore for Memory {
    fn load(&self) -> Result<(Certified, Arc<dyn Key>), Error> {
        self.0.lock().identity.clone().ok_or(Error::Missing("identity"))
    }

    fn has_replaced(&self, leaf: &Certificate) -> bool {
        self.0.lock().identity.as_ref().is_some_and(|(held, _)| held.leaf.der() != leaf.der())
    }

    fn commit(&self, certified: Certified, slot: Option<Slot>) -> Result<(), Error> {
        let mut contents = self.0.lock();
        let key = match slot {
            Some(slot) => contents.slots.remove(&slot),
            None => contents.identity.as_ref().map(|(_, key)| Arc::clone(key)),
        };
        contents.identity = Some((certified, key.ok_or(Error::Missing("key"))?));
        Ok(())
    }

    fn key(&self, slot: Slot) -> Result<Option<Arc<dyn Key>>, Error> {
        Ok(self.0.lock().slots.get(&slot).cloned())
    }

    fn generate(&self, slot: Slot, key_type: KeyType) -> Result<Arc<dyn Key>, Error> {
        let key: Arc<dyn Key> = Arc::new(PrivateKey::generate(key_type)?);
        self.0.lock().slots.insert(slot, Arc::clone(&key));
        Ok(key)
    }

    fn discard(&self, slot: Slot) -> Result<(), Error> {
        self.0.lock().slots.remove(&slot);
        Ok(())
    }

    fn ticket(&self) -> Result<Option<Ticket>, Error> {
        Ok(self.0.lock().ticket.clone())
    }

    fn set_ticket(&self, ticket: Option<&Ticket>) -> Result<(), Error> {
        self.0.lock().ticket = ticket.cloned();
        Ok(())
    }
}
