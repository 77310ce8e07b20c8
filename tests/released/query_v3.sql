-- The query that release 1.2.0 documented.
WITH model AS (
    FROM 'model.parquet' WHERE kind != 'ledger'
    UNION ALL BY NAME  -- the columns that a model may lack
    SELECT []::DOUBLE[] AS slopes, slopes AS offsets, slopes AS levels, '' AS store, 0::DOUBLE AS store_level,
        1::DOUBLE AS dissimilarity, dissimilarity AS scale, scale AS outside_scale
),
offers AS (
    SELECT o.*, i.category, i.intercept + coalesce(i.slopes[1] * ln(o.price), 0) AS intercept,
        i.factors, i.category_factors, i.lately, i.offsets
    FROM (
        SELECT observation, type, unnest(assortment) AS item, unnest(price) AS price
        FROM (SELECT row_number() OVER () AS observation, * FROM 'log.parquet')
    ) o
    JOIN model i ON i.kind = 'item' AND i.id = o.item
),
visits AS (SELECT observation, type, mode(category) AS category FROM offers GROUP BY ALL),
offers_and_anchors AS (
    FROM offers UNION ALL BY NAME
    SELECT v.*, a.intercept, a.factors, a.category_factors
    FROM visits v JOIN model a ON a.kind = 'incidence' AND a.id = v.category
),
joined AS (
    SELECT o.observation, o.item, o.category, o.offsets, t.factors, m.category_factors,
        t.intercept + o.intercept + list_dot_product(t.factors, o.factors)
            + coalesce(list_dot_product(m.category_factors, o.category_factors), 0) AS base,
        [
            {kind: 'feature', id: 'log(price)', value: ln(o.price)},
            {kind: 'history_feature', id: 'lately', value: o.lately},
            {kind: 'history_feature', id: 'times', value: coalesce(p.times, 0)},
            {kind: 'history_feature', id: 'loyalty', value: coalesce(p.loyalty, 0)},
            {kind: 'history_feature', id: 'visits', value: ln(1 + t.past_visits)},
            {kind: 'history_feature', id: 'habit',
                value: ln((coalesce(m.purchases, 0) + 0.5) / (t.past_visits * c.rate + 0.5))}
        ] AS features
    FROM offers_and_anchors o
    JOIN model t ON t.kind = 'type' AND t.id = o.type
    JOIN model c ON c.kind = 'category' AND c.id = o.category
    LEFT JOIN model m ON m.kind = 'member' AND m.type = o.type AND m.category = o.category
    LEFT JOIN model p ON p.kind = 'pair' AND p.type = o.type AND p.item = o.item
),
utilities AS (
    SELECT v.observation, v.item, v.offsets,
        v.base + coalesce(sum(v.value * (
            f.intercept + coalesce(d.intercept, 0) + list_dot_product(v.factors, f.factors)
            + coalesce(list_dot_product(v.category_factors, f.category_factors), 0)
        )), 0) AS utility
    FROM (SELECT * EXCLUDE (features), unnest(features, recursive := true) FROM joined) v
    LEFT JOIN model f ON f.kind = v.kind AND f.id = v.id
    LEFT JOIN model d ON d.id = v.id AND d.category = v.category
        AND d.kind = if(v.kind = 'feature', 'feature_deviation', 'history_deviation')
    GROUP BY v.observation, v.item, v.offsets, v.base
),
segments AS (
    SELECT v.observation, v.type, coalesce(k.id::INT, 1) AS segment, coalesce(x.scale, 1) AS scale,
        coalesce(exp(k.intercept + list_dot_product(t.factors, k.factors)), 1) AS weight,
        weight / sum(weight) OVER (PARTITION BY v.observation) AS share,
        coalesce(n.dissimilarity, 1) * coalesce(x.outside_scale / x.scale, 1) AS slope,
        (coalesce((1 - n.dissimilarity) * a.utility, 0) + coalesce(s.intercept, 0) - coalesce(t.store_level, 0))
            * coalesce(x.outside_scale, 1) + coalesce(x.levels[k.id::INT], 0) AS level
    FROM visits v
    JOIN model t ON t.kind = 'type' AND t.id = v.type
    LEFT JOIN utilities a ON a.observation = v.observation AND a.item IS NULL
    LEFT JOIN model n ON n.kind = 'incidence' AND n.id = v.category
    LEFT JOIN model s ON s.kind = 'store_level' AND s.category = v.category AND s.store = t.store
    LEFT JOIN model x ON x.kind = 'mixture' AND x.id = v.category
    LEFT JOIN model k ON k.kind = 'segment'
),
choices AS (
    SELECT k.*, u.item, exp(k.scale * u.utility + coalesce(u.offsets[k.segment], 0)) AS attraction,
        sum(attraction) OVER (PARTITION BY k.observation, k.segment) AS total
    FROM segments k JOIN utilities u ON u.observation = k.observation AND u.item IS NOT NULL
),
no_purchase AS (
    SELECT if((decode(value)::JSON ->> 'no_purchase')::BOOLEAN, 1, 0) AS is_option
    FROM parquet_kv_metadata('model.parquet') WHERE decode(key) = 'mmnl'
)
SELECT observation, type, item,
    sum(share * attraction / total / (1 + is_option * exp(-slope * ln(total) - level))) AS probability
FROM choices, no_purchase
GROUP BY ALL
ORDER BY observation, item
