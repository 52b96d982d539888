//! A store that writes nothing. The identity ends with the process.

use std::collections::HashMap;
use std::sync::Arc;

use drawbridge_certs::{Certificate, KeyType, PrivateKey};
use parking_lot::Mutex;

use super::{Certified, Key, KeyStore, Slot, Ticket};
use crate::aauth::Profile;
use crate::error::Error;

#[derive(Default)]
pub struct Memory(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    identity: Option<(Certified, Arc<dyn Key>)>,
    slots: HashMap<Slot, Arc<dyn Key>>,
    ticket: Option<Ticket>,
    aauth: Option<(Profile, Vec<Certificate>)>,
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

    fn profile(&self) -> Result<Option<Profile>, Error> {
        let contents = self.0.lock();
        let held = contents.aauth.as_ref().filter(|_| contents.identity.is_none());
        Ok(held.map(|(profile, _)| profile.clone()))
    }

    fn roots(&self) -> Result<Vec<Certificate>, Error> {
        let of_aauth = self.0.lock().aauth.as_ref().map(|(_, roots)| roots.clone());
        of_aauth.map_or_else(|| Ok(self.load()?.0.roots), Ok)
    }

    fn commit_profile(
        &self,
        profile: &Profile,
        roots: &[Certificate],
        slot: Option<Slot>,
    ) -> Result<(), Error> {
        let (mut contents, durable) = (self.0.lock(), Slot::Durable(profile.key_id));
        let key = contents.slots.remove(&slot.unwrap_or(durable)).ok_or(Error::Missing("key"))?;
        if let Some((earlier, _)) = contents.aauth.replace((profile.clone(), roots.to_vec())) {
            contents.slots.remove(&Slot::Durable(earlier.key_id));
        }
        contents.slots.insert(durable, key);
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
