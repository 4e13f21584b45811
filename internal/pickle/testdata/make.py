"""Prints samples.json: pickles, and their JSON or "" if they must be refused."""
import collections
import json
import pickle

shared = ["a", {"b": 1}]
plain = {
    "text": 'Größe 尺寸 🙂 "\\\n\x00' + "x" * 300,
    "numbers": [0, 255, 256, 65536, -1, -(2**31), 2**31, 9007199254740993, -(2**70)],
    "floats": [0.0, -0.0, 1.0, 0.1, 1e-5, 1e15, 1e16, -2.5e300],
    "tuples": [(), (1,), (1, 2), (1, 2, 3), (1, 2, 3, 4)],
    "dicts": [{}, {"one": None}, {1: True, None: False}],
    "a list met twice": {"first": shared, "second": shared},
}
loop = []
loop.append(loop)
doubling = ["x"]
for _ in range(60):
    doubling = [doubling, doubling]
refused = {
    "a class": collections.OrderedDict(a=1),
    "a function": len,
    "a set": {1},
    "NaN": float("nan"),
    "half a surrogate pair": "\ud83d",
    "a tuple as a key": {(1,): 2},
    "a list that holds itself": loop,
    "a list that doubles 60 times": doubling,
}

samples = [
    {
        "name": f"{name}, protocol {protocol}",
        "hex": pickle.dumps(value, protocol).hex(),
        "json": json.dumps(value, separators=(",", ":"), ensure_ascii=False) if name in plain else "",
    }
    for name, value in (plain | refused).items()
    for protocol in range(2, 6)
]
print("[\n" + ",\n".join(map(json.dumps, samples)) + "\n]")
