import unittest

from attrium import Entity, Facts, Pending, PolicyError, Request
from policy import Rules

A, B, C, D = (Entity("group", id) for id in "abcd")
RING = {
    A: {"parents": [B._asdict(), C._asdict()]},
    C: {"parents": [D._asdict()]},
    D: {"parents": [A._asdict()]},
}


class PartlyPending(Facts):
    read = ""

    def json(self, entity, name):
        self.read += entity.id
        if entity == B:
            raise Pending
        return super().json(entity, name)


class SdkTest(unittest.TestCase):
    def test_outputs_show_in_a_native_test(self):
        facts = Facts(RING)
        Rules().decide(Request(A, "unless_banned", B), facts)
        self.assertEqual(facts.take_outputs(), {"groups": 3})
        self.assertIsNone(facts.take_outputs())

    def test_a_pending_read_is_passed_over_and_never_taken_for_no(self):
        facts = PartlyPending(RING)
        with self.assertRaises(Pending):
            facts.is_in(A, Entity("group", "other"))
        self.assertEqual(facts.read, "abcd")
        self.assertTrue(facts.is_in(A, D))

    def test_parents_that_are_no_entities_are_an_error(self):
        with self.assertRaises(PolicyError):
            Facts({A: {"parents": [{"id": "b"}]}}).is_in(A, B)
