//! The names that Attrium keeps for its own use. All begin with two underscores, and all are stored or sent, so
//! none can change.

use crate::entity_key::EntityKey;

const PREFIX: &str = "__";

/// Whether the name of a type or an attribute is Attrium's own.
pub fn is_reserved(name: &str) -> bool {
    name.starts_with(PREFIX)
}

/// A kind of record that Attrium stores as an entity of a reserved type, with its content in one attribute.
#[derive(Clone, Copy)]
pub struct RecordKind {
    pub type_name: &'static str,
    pub attribute: &'static str,
}

impl RecordKind {
    pub fn key(self, id: &str) -> EntityKey {
        EntityKey::new(self.type_name, id)
    }
}

// Properties of any entity.

/// The property that says when other properties' values expire.
pub const EXPIRES: &str = "__expires";
/// The attribute that holds a user's consents.
pub const CONSENT: &str = "__consent";
/// The attribute that holds a Cedar entity's tags.
pub const TAGS: &str = "__tags";
/// The attribute that holds what an OPA document has and attributes cannot: a value that is no object, or an object
/// of the members that are null or have no valid name.
pub const VALUE: &str = "__value";

/// Whether a name is [`EXPIRES`], or a likely slip for it such as `_expiry`.
pub fn looks_like_expires(name: &str) -> bool {
    name.starts_with('_') && name.trim_start_matches('_').to_lowercase().starts_with("expir")
}

// Grants.

/// The type of the entities that grants are stored as.
pub const GRANT_TYPE: &str = "__grant";
/// Stands for an entity's grants where an attribute's name is expected: in a scope, in settings and in the log. It is
/// also the one name that the authority owns of each type of [`Holder`](crate::Holder).
pub const GRANTS: &str = "__grants";
/// What the types of holders begin with. The rest is the type of the resource, or of the principal.
pub const GRANTS_ON: &str = "__grants_on_";
pub const GRANTS_TO: &str = "__grants_to_";

pub fn is_holder_type(type_name: &str) -> bool {
    type_name.starts_with(GRANTS_ON) || type_name.starts_with(GRANTS_TO)
}

/// The two types of holder that the grants of a type's entities have.
pub fn holder_types(type_name: &str) -> [String; 2] {
    [GRANTS_ON, GRANTS_TO].map(|prefix| [prefix, type_name].concat())
}

// Tokens.

/// The one member of the object that stands for an unknown claim, in `context.token` and in a session, or for a value
/// that a source cannot map. It holds the cause.
pub const UNKNOWN: &str = "__unknown";
/// The member of an object of claims that stands for each member which the object lacks. Its value is always unknown.
pub const MISSING: &str = "__missing";

// Requests that are not AuthZEN's.

/// The type of the subject of a request that names none.
pub const ANONYMOUS: &str = "__anonymous";
/// The type of the resource of a query to the data API. Its id is the document's path.
pub const DOCUMENT: &str = "__document";

// Imports, exports and the decision log.

/// The member with which Cedar's JSON wraps a reference to an entity.
pub const CEDAR_ENTITY: &str = "__entity";
/// The member of an imported entry that gives its line in the user's own file.
pub const LINE: &str = "__line";
/// The type of an export's entries that list names which are owned, and which no entity has at present.
pub const NAMES_TYPE: &str = "__names";
/// The one member of the object that stands for a masked value in the log.
pub const MASKED: &str = "__masked";
/// In the log: whether an entity was found to have any attribute.
pub const EXISTS: &str = "__exists";
/// In the log: whether a type was found to have any entity.
pub const HAS_TYPE: &str = "__has_type";
/// In the log: the names of an entity that was read whole.
pub const WHOLE: &str = "__whole";

/// What the log calls a stored attribute that was read although the request has a property of its name.
pub fn shadowed_name(name: &str) -> String {
    format!("__stored_{name}")
}

// SCIM.

/// The mark, under a user's id, that the user is deactivated.
pub const INACTIVE: RecordKind = RecordKind { type_name: "__inactive", attribute: "active" };
/// An attribute of the mark's type, under a [folded](crate::deactivation::fold) id: the id as SCIM has it.
pub const SPELLING: &str = "spelling";
pub const SCIM_USER_TYPE: &str = "__scim_user";
pub const SCIM_GROUP_TYPE: &str = "__scim_group";
pub const SCIM_INDEX_TYPE: &str = "__scim_index";

/// Whether no sidecar and no log may see a type's entities. The records of SCIM and of sources are such: they repeat
/// attributes under other names, where no masking or consent applies. So is the ledger of publications.
pub fn is_private_type(type_name: &str) -> bool {
    type_name.starts_with("__scim")
        || type_name.starts_with(SOURCE_PREFIX)
        || type_name == POLICY_LEDGER.type_name
}

// Published policies.

const POLICY_PREFIX: &str = "__policy_";
/// The [slots](crate::publication::Slot) that name the sets in use.
pub const POLICY_SLOTS: RecordKind = RecordKind { type_name: "__policy_slot", attribute: "__set" };
/// A piece of a bundle's text.
pub const POLICY_PARTS: RecordKind = RecordKind { type_name: "__policy_part", attribute: "__text" };
/// The one entity with the history of publications.
pub const POLICY_LEDGER: RecordKind = RecordKind { type_name: "__policy_ledger", attribute: "__ledger" };

/// Whether a type is one that only publishing writes.
pub fn is_policy_type(type_name: &str) -> bool {
    type_name.starts_with(POLICY_PREFIX)
}

/// Whether a type's entities are in no export, and their writes in no log.
pub fn is_bookkeeping_type(type_name: &str) -> bool {
    is_source_type(type_name) || is_policy_type(type_name)
}

// Sources.

const SOURCE_PREFIX: &str = "__source_";
/// The type of the [one entity](crate::source) that lists the sources. No source can have its attribute's name.
pub const SOURCES: RecordKind = RecordKind { type_name: "__sources", attribute: "__all" };
/// How far a source has been followed, under its name.
pub const SOURCE_PROGRESS: RecordKind = RecordKind { type_name: "__source_progress", attribute: "progress" };
/// The template of a grant whose row cannot be mapped. No policy has it, so the grant denies where it applies.
pub const UNMAPPED: &str = "__unmapped";

/// The type of the records that hold a source's rows.
pub fn source_rows_type(source: &str) -> String {
    format!("{SOURCE_PREFIX}rows_{source}")
}

/// The type of the records that say which of a source's rows cannot be mapped.
pub fn source_faults_type(source: &str) -> String {
    format!("{SOURCE_PREFIX}faults_{source}")
}

/// Whether a type is one that only the following of sources writes.
pub fn is_source_type(type_name: &str) -> bool {
    type_name == SOURCES.type_name || type_name.starts_with(SOURCE_PREFIX)
}

// Origins.

const ORIGIN_PREFIX: &str = "__origin_";
/// The attribute of an origin's answer whose expiry says how long the answer holds.
pub const FRESH: &str = "__fresh";

/// The type of the entities that hold an origin's answers.
pub fn origin_type(origin: &str) -> String {
    format!("{ORIGIN_PREFIX}{origin}")
}

pub fn is_origin_type(type_name: &str) -> bool {
    type_name.starts_with(ORIGIN_PREFIX)
}

// Replicas.

const CONSENTS_PREFIX: &str = "__consents_of_";

/// What stands for an entity's consents among the keys that a replica says it has changed.
pub fn consents_key(entity: &EntityKey) -> EntityKey {
    EntityKey::new(&format!("{CONSENTS_PREFIX}{}", entity.type_name()), entity.id())
}

/// The entity whose consents a key stands for, if it is a [`consents_key`].
pub fn consenting_entity(key: &EntityKey) -> Option<EntityKey> {
    key.type_name().strip_prefix(CONSENTS_PREFIX).map(|type_name| EntityKey::new(type_name, key.id()))
}

// Federation.

const PROOFS_PREFIX: &str = "__proven_";
/// The computed attribute that lists a subject's proofs of comparisons.
pub const PROOFS: &str = "__proofs";
/// Among a subject's proofs: the key that they were made with.
pub const HOLDER: &str = "__holder";
/// Among a subject's proofs: the link under which the subject came.
pub const LINK: &str = "__link";
/// Among a subject's proofs: the mark that their link was undone.
pub const UNDONE: &str = "__undone";
/// When a user's tickets were last revoked.
pub const REVOKED_TICKETS: RecordKind = RecordKind { type_name: "__tickets", attribute: "revoked" };
/// How a provider's attribute names relate to an aggregator's concepts.
pub const RELATIONS: RecordKind = RecordKind { type_name: "__relations", attribute: "names" };
/// When an account was lately compared with others.
pub const COMPARISONS: RecordKind = RecordKind { type_name: "__compared", attribute: "times" };
/// A link between two accounts.
pub const ACCOUNT_LINK: RecordKind = RecordKind { type_name: "__link", attribute: "link" };
/// The links that one account is part of.
pub const LINKS_OF_ACCOUNT: RecordKind = RecordKind { type_name: "__links_of", attribute: "links" };

/// The type of the entities that hold the proofs of a type's subjects.
pub fn proofs_type(subject_type: &str) -> String {
    format!("{PROOFS_PREFIX}{subject_type}")
}

/// The entity that holds a subject's proofs, each under the name of its condition.
pub fn proofs_key(subject: &EntityKey) -> EntityKey {
    EntityKey::new(&proofs_type(subject.type_name()), subject.id())
}

pub fn is_proofs_type(type_name: &str) -> bool {
    type_name.starts_with(PROOFS_PREFIX)
}
