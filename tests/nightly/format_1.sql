-- A history in format 1, written by `opacert nightly models --thresholds` with cases/vehicle.toml in models/.
BEGIN TRANSACTION;
CREATE TABLE certificates (model TEXT, role TEXT, system TEXT, certificate TEXT, UNIQUE (model, role));
INSERT INTO "certificates" VALUES('models/vehicle.toml','opaque',NULL,'{"format":1,"verdict":"opaque","form":"modes","delta":"1","argument":{"start":{"values":{"x1":{"1":"1","x1":"4/5"},"x2":{"x2":"4/5"}},"mode":0},"modes":[{"invariant":[[{"1":"-1","x1":"-4/5","x1''":"1"},"=="],[{"x2":"-4/5","x2''":"1"},"=="]],"policy":{"values":{"u":{"u":"4/5"}},"mode":0}}]},"proofs":{"start 0":{"fact":6,"proofs":[{"terms":[["1",0],["5/4",7]]},{"terms":[["5/4",7],["1",1]]},{"terms":[["1",2],["5/4",7]]},{"terms":[["5/4",7],["1",3]]},{"terms":[["5/4",7],["-1",4]]},{"terms":[["1",2],["5/4",7]]},{"terms":[["1",0],["5/4",7]]},{"terms":[["1",7]]},{"terms":[["1",7]]},{"terms":[["1",7]]},{"terms":[["1",7]]}]},"close 0":{"fact":10,"proofs":[{"terms":[["1",11]],"where":[["x1''",8]]},{"terms":[["1",11]],"where":[["x1''",8]]}]},"step 0.0":{"fact":16,"proofs":[{"terms":[["1",10],["5/4",17]]},{"terms":[["5/4",17],["1",11]]},{"terms":[["1",17]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17],["4/5",14]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17],["4/5",15]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17]],"where":[["x1''",8],["x2''",9]]},{"terms":[["-5/4",9],["5/4",17]]},{"terms":[["5/4",17],["5/4",9]]}]}}}
');
INSERT INTO "certificates" VALUES('models/vehicle.toml','lower','d4443672d3f98b9b125bfc1f62343487ea6297780d6ac344997c0aab054b1f53','{"format":1,"verdict":"not_opaque","form":"run","delta":"998999/1000000","argument":{"witness":{"start":["0","0"],"inputs":[]},"start":null,"stages":[]},"proofs":{"start 0":{"terms":[["1",5],["1",7]]}}}
');
INSERT INTO "certificates" VALUES('models/vehicle.toml','upper','d4443672d3f98b9b125bfc1f62343487ea6297780d6ac344997c0aab054b1f53','{"format":1,"verdict":"opaque","form":"modes","delta":"1","argument":{"start":{"values":{"x1":{"1":"1","x1":"4/5"},"x2":{"x2":"4/5"}},"mode":0},"modes":[{"invariant":[[{"1":"-1","x1":"-4/5","x1''":"1"},"=="],[{"x2":"-4/5","x2''":"1"},"=="]],"policy":{"values":{"u":{"u":"4/5"}},"mode":0}}]},"proofs":{"start 0":{"fact":6,"proofs":[{"terms":[["1",0],["5/4",7]]},{"terms":[["5/4",7],["1",1]]},{"terms":[["1",2],["5/4",7]]},{"terms":[["5/4",7],["1",3]]},{"terms":[["5/4",7],["-1",4]]},{"terms":[["1",2],["5/4",7]]},{"terms":[["1",0],["5/4",7]]},{"terms":[["1",7]]},{"terms":[["1",7]]},{"terms":[["1",7]]},{"terms":[["1",7]]}]},"close 0":{"fact":10,"proofs":[{"terms":[["1",11]],"where":[["x1''",8]]},{"terms":[["1",11]],"where":[["x1''",8]]}]},"step 0.0":{"fact":16,"proofs":[{"terms":[["1",10],["5/4",17]]},{"terms":[["5/4",17],["1",11]]},{"terms":[["1",17]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17],["4/5",14]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17],["4/5",15]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17]],"where":[["x1''",8],["x2''",9]]},{"terms":[["1",17]],"where":[["x1''",8],["x2''",9]]},{"terms":[["-5/4",9],["5/4",17]]},{"terms":[["5/4",17],["5/4",9]]}]}}}
');
CREATE TABLE results (model TEXT, run TEXT, digest TEXT, gone INTEGER, path TEXT, verdict TEXT, reason TEXT, name TEXT, expect TEXT, delta TEXT, explanation TEXT, reused INTEGER, seed INTEGER, seconds REAL, lower TEXT, upper TEXT, changes TEXT, UNIQUE (model, run));
INSERT INTO "results" VALUES('models/vehicle.toml','0f4048f28bbbd166','a5ddd3bdfc0f0ca3a9e47fb57a518bea5408824ca19200095e8348ab053dad2f',NULL,'models/vehicle.toml','opaque','an affine relation between the secret run and its decoy','vehicle','opaque','1','OPAQUE at delta = 1 (proved)
For every run from a secret start, some run from a non-secret start keeps position within 1 of it at every step, so an observer can never be sure that the start was secret.
Proof: an affine relation between the secret run and its decoy.',0,0,1.6686377959995297715e+00,'0.998999','1','["it is new"]');
CREATE TABLE runs (run TEXT PRIMARY KEY, started TEXT, git_commit TEXT, finished INTEGER);
INSERT INTO "runs" VALUES('0f4048f28bbbd166','2026-12-20T10:19:08Z',NULL,1);
CREATE TABLE versions (digest TEXT PRIMARY KEY, toml TEXT);
INSERT INTO "versions" VALUES('a5ddd3bdfc0f0ca3a9e47fb57a518bea5408824ca19200095e8348ab053dad2f','format = 1
name = "vehicle"
delta = 1
expect = "opaque"

[parameters]
dt = 1

[states]
x1 = [0, 10]
x2 = [0, 0.1]

[inputs]
u = [-0.05, 0.05]

[dynamics]
x1 = "x1 + dt*x2 + dt^2/2*u"
x2 = "x2 + dt*u"

[outputs]
position = "x1"

[sets]
initial = "x2 == 0"
secret = "x1 < 1"
');
COMMIT;
PRAGMA user_version = 1;
